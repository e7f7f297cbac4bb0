/** Recognizes the clients of node-redis 4, 5 and 6, and takes the settings from a single one. */
import { warn } from '../../common/errors.js'
import { Passwords } from '../passwords.js'
import { verdictOn } from '../replies.js'
import {
  type Cluster,
  fromCluster,
  fromPool,
  fromSentinel,
  fromSentinel5,
  type Pool,
  type Sentinel,
} from './node-redis-groups.js'
import { type Client, dialLike, PLAIN_REPLY, plainOptions } from './node-redis-plain.js'
import { hasMethods, type Source } from './source.js'

export type CreateClient = (options: object) => Client

let hasWarned = false

function warnOfUnknownDatabase(): void {
  if (hasWarned) return
  hasWarned = true
  warn(
    'ERR_CACHE_LAYER',
    'Redis refused CLIENT INFO, so the layer cannot tell whether your client has called select(), and ' +
      'uses database 0. Give the client the option database, or allow +client|info.',
  )
}

function fromClient(client: Client): Source {
  const passwords = new Passwords()
  // The user's client may fail the question below with the error of its own handshake.
  passwords.add(client.options?.password)
  return {
    kind: 'single',
    keyPrefix: client.options?.keyPrefix,
    passwords,
    dial: dialLike(passwords, () => client),
    async selected() {
      // A client that is reconnecting returns to its database, so its answer is worth the wait.
      if (!client.isOpen) return undefined
      const info = await (client.options?.legacyMode ? client.v4 : client)
        .sendCommand(['CLIENT', 'INFO'], PLAIN_REPLY)
        .catch((error: unknown) => {
          // The answer is kept for good, so a passing fault must not count as one.
          if (!client.isReady || verdictOn(error).action !== 'fail') throw error
          // A proxy or an ACL may refuse the command. The options then decide.
          if (client.options?.database === undefined) warnOfUnknownDatabase()
          return ''
        })
      const database = / db=(\d+)/.exec(String(info))?.[1]
      if (!database || Number(database) === (client.options?.database ?? 0)) return undefined
      return Number(database)
    },
  }
}

/** Returns undefined if the client is not of this library. */
export function fromNodeRedis(client: object): Source | undefined {
  // A multi-database client, with its manager, switches between servers that share no writes.
  if (!hasMethods(client, 'sendCommand', 'connect') || '_mgr' in client) return undefined
  if (hasMethods(client, 'nodeClient', 'duplicate')) return fromCluster(client as Cluster)
  if (hasMethods(client, 'getMasterNode', 'duplicate')) return fromSentinel(client as Sentinel)
  if (hasMethods(client, 'getMasterNode')) return fromSentinel5(client as Sentinel)
  if (hasMethods(client, 'execute') && 'totalClients' in client)
    return fromPool(client as unknown as Pool)
  return hasMethods(client, 'unref', 'duplicate') ? fromClient(client as Client) : undefined
}

/** Throws if the URL is bad. */
export function fromNodeRedisUrl(createClient: CreateClient, url: string): Source {
  return fromClient(createClient(plainOptions({ url })))
}
