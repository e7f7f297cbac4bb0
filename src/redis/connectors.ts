/** The driver's way to Redis, whatever the client library and the topology. */
import type { Source } from './clients/source.js'
import { Cluster } from './topologies/cluster.js'
import { SinglePrimary } from './topologies/primary.js'
import type { Topology } from './topologies/topology.js'

export type { Send } from './topologies/topology.js'

export interface RedisConnector extends Topology {
  /** Copies an error without any part of a password. */
  redact(error: unknown): Error
}

export function connectorFor(source: Source): RedisConnector {
  const topology = source.kind === 'cluster' ? new Cluster(source) : new SinglePrimary(source)
  return Object.assign(topology, { redact: (error: unknown) => source.passwords.redact(error) })
}
