/** node-redis 4, 5 and 6: a client, a pool, a Sentinel client and a cluster. */
import { realNow, setImmediate, sleep } from '../../common/timers.js'
import {
  type Address,
  type AddressMap,
  type Dial,
  hasMethods,
  mapped,
  type PlainClient,
  type Source,
} from './source.js'

interface Options {
  url?: string
  password?: string
  database?: number
  keyPrefix?: string | Buffer
  legacyMode?: boolean
  RESP?: number
  socket?: Partial<Address>
}

interface Client extends NodeJS.EventEmitter {
  readonly options?: Options
  readonly isOpen: boolean
  readonly isReady: boolean
  /** Version 4 in legacy mode has its promise methods here. */
  readonly v4: Client
  connect(): Promise<unknown>
  sendCommand(args: string[], options: object): Promise<unknown>
  subscribe(channel: string, listener: (message: string) => void): Promise<unknown>
  unref(): void
  /** Version 4 has only `disconnect`. */
  destroy?(): void
  disconnect(): Promise<void>
}

interface Pool {
  readonly isOpen: boolean
  readonly _keyPrefix?: string | Buffer
  execute(task: (client: Client) => Client): Promise<Client>
}

interface Sentinel {
  readonly isOpen: boolean
  readonly isReady: boolean
  _execute(isReadonly: boolean, task: (client: Client) => Client): Promise<Client>
}

interface Cluster {
  readonly masters: Array<Address & { client?: unknown }>
  nodeClient(node: unknown): Promise<Client> | Client
}

interface GroupOptions extends Options {
  nodeAddressMap?: AddressMap
  rootNodes: Options[]
  defaults?: Options
  name: string
  sentinelRootNodes: Address[]
  nodeClientOptions?: Options
  sentinelClientOptions?: Options
}

export type CreateClient = (options: object) => Client

/** Replies are plain strings and numbers. There is no command timeout, because the layer has its own. */
const PLAIN_REPLY = { typeMapping: {}, timeout: undefined }
const PLAIN_OPTIONS = {
  disableOfflineQueue: true,
  commandsQueueMaxLength: 100_000,
  commandOptions: undefined,
  clientSideCache: undefined,
  emitInvalidate: undefined,
  himportRegistry: undefined,
  maintNotifications: 'disabled',
  pingInterval: undefined,
  legacyMode: false,
  readonly: false,
}
/** How long to wait for an application that creates the cache first and connects its client next. */
const CONNECT_WAIT_MS = 1000

/** Always new objects, because node-redis writes what a URL says into the ones that it is given. */
const plainOptions = (options: Options | undefined): object => ({
  ...options,
  ...PLAIN_OPTIONS,
  socket: { ...options?.socket, reconnectStrategy: false, socketTimeout: undefined },
})

function plain(client: Client, onLost: (error: unknown) => void): PlainClient {
  let hasSocket = false
  const destroy = (): void => {
    // Before version 6, a client that is destroyed while it connects keeps the socket that it then gets.
    if (!hasSocket) client.once('connect', () => setImmediate(destroy))
    else if (client.isOpen) void (client.destroy ? client.destroy() : client.disconnect())
  }
  client.on('error', onLost).once('connect', () => (hasSocket = true))
  client.unref()
  return {
    connect: () => client.connect(),
    send: (args) => client.sendCommand(args, PLAIN_REPLY),
    subscribe: (channel, onMessage) => client.subscribe(channel, onMessage),
    destroy,
  }
}

/** Dials with the class of `model`, since an application may have several versions of the library. */
function dialLike(model: () => Client | Promise<Client>, options?: Options): Dial {
  return async (onLost) => {
    const like = await model()
    const Class = like.constructor as new (options: object) => Client
    return plain(new Class(plainOptions(options ?? like.options)), onLost)
  }
}

/** A pool, a Sentinel client or a cluster has a client to copy only once it has connected. */
function memberOf(isUp: () => boolean, get: () => Client | Promise<Client>): () => Promise<Client> {
  let member: Client | undefined
  return async () => {
    for (const end = realNow() + CONNECT_WAIT_MS; !member && !isUp();) {
      if (realNow() > end) throw new Error('The client is not connected. Call its connect().')
      await sleep(10, { keepAlive: false })
    }
    return (member ??= await get())
  }
}

/**
 * A Sentinel client and a cluster keep their options private, but `duplicate` passes them to the
 * constructor of the prototype. That is replaced on a duplicate, so the user's client is untouched.
 */
function optionsOf(group: object): GroupOptions {
  const copy = (group as { duplicate(): { duplicate(): GroupOptions } }).duplicate()
  const constructor = function (options: GroupOptions): GroupOptions {
    return options
  }
  const prototype = Object.create(Object.getPrototypeOf(copy) as object, {
    constructor: { value: constructor },
  }) as object
  Object.setPrototypeOf(copy, prototype)
  return copy.duplicate()
}

function optionsAt(address: Address, base: Options | undefined, group: GroupOptions): Options {
  const own = address.options as Options | undefined
  const socket = { ...base?.socket, ...(own ? own.socket : mapped(address, group.nodeAddressMap)) }
  return { RESP: group.RESP, ...base, ...own, socket }
}

function fromClient(client: Client): Source {
  return {
    kind: 'single',
    keyPrefix: client.options?.keyPrefix,
    secrets: () => [client.options?.password],
    dial: dialLike(() => client),
    async selected() {
      if (!client.isReady) return undefined
      const info = await (client.options?.legacyMode ? client.v4 : client)
        .sendCommand(['CLIENT', 'INFO'], PLAIN_REPLY)
        // A proxy or an ACL may refuse the command. The options then decide.
        .catch(() => '')
      const database = / db=(\d+)/.exec(String(info))?.[1]
      if (!database || Number(database) === (client.options?.database ?? 0)) return undefined
      return Number(database)
    },
  }
}

function fromPool(pool: Pool): Source {
  let seen: Client | undefined
  const member = memberOf(
    () => pool.isOpen,
    () => pool.execute((client) => (seen = client)),
  )
  const secrets = (): Array<string | undefined> => [seen?.options?.password]
  return { kind: 'single', keyPrefix: pool._keyPrefix, secrets, dial: dialLike(member) }
}

function fromSentinel(sentinel: Sentinel): Source {
  const options = optionsOf(sentinel)
  const { nodeClientOptions, sentinelClientOptions } = options
  const member = memberOf(
    () => sentinel.isReady,
    () => sentinel._execute(false, (client) => client),
  )
  return {
    kind: 'sentinel',
    keyPrefix: options.keyPrefix,
    secrets: () => [nodeClientOptions?.password, sentinelClientOptions?.password],
    name: options.name,
    sentinels: options.sentinelRootNodes,
    discovers: true,
    sentinelAt: (address) => dialLike(member, optionsAt(address, sentinelClientOptions, options)),
    serverAt: (address) => dialLike(member, optionsAt(address, nodeClientOptions, options)),
  }
}

/** Version 5 has no `duplicate`, so its options are out of reach. Its client for the primary is not. */
function fromSentinel5(sentinel: Sentinel): Source {
  let seen: Client | undefined
  const current = (): Promise<Client> => sentinel._execute(false, (client) => (seen = client))
  const member = memberOf(() => sentinel.isReady, current)
  return {
    kind: 'followed',
    secrets: () => [seen?.options?.password],
    async primary() {
      await member()
      if (!sentinel.isOpen) throw new Error('The Sentinel client has been closed.')
      const { options } = await current()
      return { ...(options!.socket as Address), options }
    },
    serverAt: ({ options }) => dialLike(member, options),
  }
}

function fromCluster(cluster: Cluster): Source {
  const options = optionsOf(cluster)
  const member = memberOf(
    () => cluster.masters.length > 0,
    () => cluster.nodeClient(cluster.masters.find(({ client }) => client) ?? cluster.masters[0]),
  )
  const roots = options.rootNodes.map((root) => {
    const { hostname, port } = root.url ? new URL(root.url) : { hostname: 'localhost', port: '' }
    const host = root.socket?.host ?? hostname
    return { host, port: root.socket?.port ?? Number(port || 6379), options: root }
  })
  return {
    kind: 'cluster',
    keyPrefix: options.keyPrefix,
    secrets: () => [options.defaults, ...options.rootNodes].map((each) => each?.password),
    seeds: () => [...cluster.masters.map(({ host, port }) => ({ host, port })), ...roots],
    serverAt: (address) => dialLike(member, optionsAt(address, options.defaults, options)),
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
