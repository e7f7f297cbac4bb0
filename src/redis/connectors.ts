/** The driver's way to Redis, whatever the client library and the topology. */
import { codeOf, messageOf } from '../common/errors.js'
import type { Source } from './clients/source.js'
import { Cluster } from './topologies/cluster.js'
import { SinglePrimary } from './topologies/primary.js'
import type { Topology } from './topologies/topology.js'

export type { Send } from './topologies/topology.js'

export interface RedisConnector extends Topology {
  /**
   * Copies an error with passwords masked, and without its `cause`, which may contain one. The message
   * of an error reply still starts with Redis's code.
   */
  redact(error: unknown): Error
}

export function connectorFor(source: Source): RedisConnector {
  const topology = source.kind === 'cluster' ? new Cluster(source) : new SinglePrimary(source)
  return Object.assign(topology, { redact: (error: unknown) => redact(error, source) })
}

function redact(error: unknown, source: Source): Error {
  // A refused connection to a host with two addresses is an AggregateError with an empty message.
  const message = messageOf(error) || messageOf((error as AggregateError).errors?.[0])
  const replyCode = /^[A-Z]+ /.exec(message)?.[0] ?? ''
  let rest = message.slice(replyCode.length)
  for (const secret of source.secrets()) {
    if (secret) rest = rest.replaceAll(secret, '***').replaceAll(encodeURIComponent(secret), '***')
  }
  return Object.assign(new Error(replyCode + rest), { code: codeOf(error) })
}
