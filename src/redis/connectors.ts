/** The three ways to reach Redis: our own connection, a user's client, and a user's cluster client. */
import { unescape } from 'node:querystring'
import { createClient } from 'redis'
import { messageOf } from '../common/errors.js'
import { realNow } from '../common/timers.js'
import { invalidOption } from '../common/validate.js'

/** The part of a node-redis client that is used here, without its type parameters. */
export interface NodeClient extends NodeJS.EventEmitter {
  readonly options?: { url?: string; password?: string; socket?: object }
  readonly isOpen: boolean
  connect(): Promise<unknown>
  sendCommand(args: string[], options: object): Promise<unknown>
  subscribe(channel: string, listener: (message: string) => void): Promise<unknown>
  duplicate(overrides: object): NodeClient
  unref(): void
  destroy(): void
}

interface Cluster {
  readonly masters: unknown[]
  nodeClient(node: unknown): Promise<NodeClient> | NodeClient
  sendCommand(key: string, isReadonly: boolean, args: string[], options: object): Promise<unknown>
}

export type Send = (args: string[]) => Promise<unknown>

export interface RedisConnector {
  /** True for a Redis Cluster, where all the keys of a command must be in one hash slot. */
  readonly isCluster: boolean
  /** Sends a command to the server that has the key. */
  send(key: string, args: string[]): Promise<unknown>
  /** Resolves to a `Send` for each server that stores keys. */
  servers(): Promise<Send[]>
  /** Creates a client for pub/sub. It has not connected yet, and will not reconnect by itself. */
  newSubscriber(): Promise<NodeClient>
  /** Copies an error with passwords masked, and without its `cause`, which may contain one. */
  redact(error: unknown): Error
  /**
   * Makes later commands go over a fresh connection to the server that has the key, as is needed after
   * a reply such as READONLY. Commands that were already sent still get their replies.
   */
  reconnect(key: string): void
  close(): void
}

/**
 * Command options that override the user's client: replies are plain strings and numbers, and there is
 * no command timeout, because the layer has its own.
 */
export const PLAIN = { typeMapping: {}, timeout: undefined }

/**
 * Turns off node-redis's reconnection, whose timers would keep the process alive. We reconnect instead.
 */
const ONE_CONNECTION = { reconnectStrategy: false }
const MAX_QUEUED = 100_000
/**
 * A connection that leaves commands unanswered for this long is replaced. TCP may take a quarter of an
 * hour to give up on a connection that a router has dropped.
 */
const SILENCE_MS = 5000

export function discard(client: NodeClient | undefined): void {
  if (client?.isOpen) client.destroy()
}

function redactor(options: () => NodeClient['options']): RedisConnector['redact'] {
  return (error) => {
    const { url, password } = options() ?? {}
    const written = url && URL.canParse(url) ? new URL(url).password : ''
    // A refused connection to a host with two addresses is an AggregateError with an empty message.
    let message = messageOf(error) || messageOf((error as AggregateError).errors?.[0])
    for (const secret of [password, written, unescape(written)]) {
      if (secret) message = message.replaceAll(secret, '***')
    }
    return Object.assign(new Error(message), { code: (error as NodeJS.ErrnoException).code })
  }
}

export function ownConnector(url: unknown): () => RedisConnector {
  const create = (): NodeClient =>
    createClient({
      url: url as string,
      socket: ONE_CONNECTION as never,
      disableOfflineQueue: true,
      commandsQueueMaxLength: MAX_QUEUED,
      maintNotifications: 'disabled',
    })
  try {
    if (typeof url !== 'string' || url === '') throw new Error()
    create()
  } catch {
    throw invalidOption('Option url must be a URL such as redis://user:password@host:6379/0.')
  }

  return () => {
    let client: NodeClient | undefined
    let ready: Promise<unknown> | undefined
    let closed = false
    let pending = 0
    let heardAt = 0
    const send: Send = async (args) => {
      if (closed) throw new Error('The connection has been closed.')
      if (pending === 0) heardAt = realNow()
      else if (realNow() - heardAt > SILENCE_MS) discard(client)
      if (!client?.isOpen) {
        heardAt = realNow()
        const fresh = (client = create())
        // The event's error needs no report, because each pending command rejects with its own.
        fresh.on('error', () => discard(fresh)).unref()
        ready = fresh.connect()
      }
      const current = client
      pending++
      try {
        await ready
        return await current.sendCommand(args, PLAIN)
      } finally {
        pending--
        heardAt = realNow()
      }
    }
    return {
      isCluster: false,
      send: (_key, args) => send(args),
      servers: async () => [send],
      newSubscriber: async () => create(),
      redact: redactor(() => ({ url })),
      reconnect: () => discard(client),
      close() {
        closed = true
        discard(client)
      },
    }
  }
}

export function usersConnector(given: unknown): () => RedisConnector {
  const has = (method: string): boolean =>
    typeof (given as Record<string, unknown> | null)?.[method] === 'function'
  if (has('nodeClient')) return () => clusterConnector(given as Cluster)
  if (!has('sendCommand') || !has('unref') || !has('duplicate')) {
    throw invalidOption("Option client must come from node-redis's createClient or createCluster.")
  }
  const client = given as NodeClient
  const send: Send = (args) => client.sendCommand(args, PLAIN)
  return () => ({
    isCluster: false,
    send: (_key, args) => send(args),
    servers: async () => [send],
    newSubscriber: async () => subscriberLike(client),
    redact: redactor(() => client.options),
    reconnect() {},
    close() {},
  })
}

function clusterConnector(cluster: Cluster): RedisConnector {
  let turn = 0
  let seen: NodeClient | undefined
  const clientOf = async (node: unknown): Promise<NodeClient> =>
    (seen = await cluster.nodeClient(node))
  const masters = (): unknown[] => {
    if (cluster.masters.length === 0) throw new Error('The cluster client is not connected.')
    return cluster.masters
  }
  return {
    isCluster: true,
    // Never use a replica: it may still lack a write whose invalidation message has already arrived.
    send: (key, args) => cluster.sendCommand(key, false, args, PLAIN),
    servers: async () =>
      (await Promise.all(masters().map(clientOf))).map(
        (client) => (args) => client.sendCommand(args, PLAIN),
      ),
    // A cluster passes each message to all its nodes, so any one will do.
    newSubscriber: async () => subscriberLike(await clientOf(masters()[turn++ % masters().length])),
    redact: redactor(() => seen?.options),
    reconnect() {},
    close() {},
  }
}

function subscriberLike(client: NodeClient): NodeClient {
  return client.duplicate({
    socket: { ...client.options?.socket, ...ONE_CONNECTION },
    clientSideCache: undefined,
  })
}
