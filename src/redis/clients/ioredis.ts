/** ioredis, and its fork iovalkey: a single server, Sentinel and Cluster. */
import { Passwords } from '../passwords.js'
import {
  type Address,
  type AddressMap,
  type Dial,
  hasMethods,
  mapped,
  nameOf,
  type Source,
} from './source.js'

interface Options extends Address {
  path?: string
  db?: number
  password?: string | null
  keyPrefix?: string
  tls?: object
  natMap?: AddressMap | null
  name: string
  sentinels?: Array<Partial<Address>> | null
  sentinelUsername?: string
  sentinelPassword?: string
  sentinelTLS?: object
  enableTLSForSentinelMode?: boolean
  updateSentinels?: boolean
}

interface Redis extends NodeJS.EventEmitter {
  readonly options: Options
  readonly condition?: { select?: number } | null
  readonly stream?: { unref?(): void }
  connect(): Promise<unknown>
  call(name: string, args: string[]): Promise<unknown>
  subscribe(channel: string): Promise<unknown>
  duplicate(overrides: object): Redis
  disconnect(): void
}

interface Cluster {
  readonly options: Options
  readonly connectionPool: { findOrCreate(node: object): unknown }
  nodes(): Redis[]
  /** The options of each startup node, after the cluster's `dnsLookup` or SRV lookup. */
  resolveStartupNodeHostnames(): Promise<Address[]>
  duplicate(nodes: [], overrides: object): Cluster
}

export type RedisClass = new (options: object) => Redis

const PLAIN_OPTIONS = {
  lazyConnect: true,
  retryStrategy: null,
  reconnectOnError: null,
  autoResendUnfulfilledCommands: false,
  enableOfflineQueue: false,
  enableAutoPipelining: false,
  // The check needs INFO, which a restricted user lacks.
  enableReadyCheck: false,
  commandTimeout: undefined,
  socketTimeout: undefined,
  disconnectTimeout: 0,
  maintNotifications: 'disabled',
  himportFieldsets: undefined,
  sentinels: null,
  monitor: false,
  readOnly: false,
  stringNumbers: false,
  replyMapping: 'legacy',
  // The layer adds the prefix, because ioredis leaves it out of SCAN patterns and channels.
  keyPrefix: '',
  // `connect` selects the database, because ioredis carries on in database 0 if its own SELECT fails.
  db: 0,
}

function dialLike(passwords: Passwords, model: Redis, overrides: Partial<Options> = {}): Dial {
  return (onLost) => {
    const { db } = { ...model.options, ...overrides }
    const client = model.duplicate({ ...overrides, ...PLAIN_OPTIONS })
    passwords.add(client.options.password)
    client
      .on('error', onLost)
      .on('end', () => onLost(new Error('Redis has closed the connection.')))
      .on('connect', () => client.stream?.unref?.())
    return {
      connect: () => client.connect().then(() => db && client.call('select', [String(db)])),
      // ioredis knows commands by their names in lower case.
      send: (args) => client.call(args[0].toLowerCase(), args.slice(1)),
      subscribe: (channel, onMessage) =>
        client.on('message', (_, message: string) => onMessage(message)).subscribe(channel),
      destroy: () => client.disconnect(),
    }
  }
}

/** ioredis maps only the addresses that servers announce. */
const asGiven = (address: Address): Address => ({ ...address, options: address })

function fromRedis(client: Redis): Source {
  const { options } = client
  const passwords = new Passwords()
  const common = {
    keyPrefix: options.keyPrefix,
    passwords,
    selected: async () => {
      const database = client.condition?.select
      return database === options.db ? undefined : database
    },
  }
  if (!options.sentinels) return { ...common, kind: 'single', dial: dialLike(passwords, client) }
  const at = (address: Address, more: object): Dial =>
    dialLike(passwords, client, { ...mapped(address, options.natMap), path: undefined, ...more })
  return {
    ...common,
    kind: 'sentinel',
    name: options.name,
    sentinels: options.sentinels.map((each) =>
      asGiven({ ...each, host: each.host || 'localhost', port: each.port || 26_379 }),
    ),
    discovers: options.updateSentinels !== false,
    sentinelAt: (address) =>
      at(address, {
        username: options.sentinelUsername,
        password: options.sentinelPassword,
        tls: options.sentinelTLS,
        db: 0,
      }),
    serverAt: (address) =>
      at(address, { tls: options.enableTLSForSentinelMode ? options.tls : undefined }),
  }
}

/** The options that a URL gives, and no others. */
function optionsOfUrl({ hostname, port, username, password }: URL): object {
  return {
    ...(hostname && { host: hostname.replace(/^\[|\]$/g, '') }),
    ...(port && { port }),
    ...(username && { username: decodeURIComponent(username) }),
    ...(password && { password: decodeURIComponent(password) }),
  }
}

function fromCluster(cluster: Cluster): Source {
  const { keyPrefix, natMap } = cluster.options
  const passwords = new Passwords()
  // A lazy cluster has no node to copy yet, so a duplicate makes one. That node has the default address,
  // and must not connect, whatever `redisOptions` say.
  const copy = cluster.duplicate([], { lazyConnect: true })
  copy.connectionPool.findOrCreate({ lazyConnect: true })
  const [model] = copy.nodes()
  let startup: Address[] = []
  // A startup node may have options of its own, such as a password.
  const nodes = (): Address[] => [...cluster.nodes().map(({ options }) => options), ...startup]
  return {
    kind: 'cluster',
    keyPrefix,
    passwords,
    async seeds() {
      try {
        startup = await copy.resolveStartupNodeHostnames()
      } catch (error) {
        if (nodes().length === 0) throw error
      }
      return nodes().map(asGiven)
    },
    serverAt(announced) {
      const address = mapped(announced, natMap)
      const own = nodes().find((node) => nameOf(node) === nameOf(address))
      return dialLike(passwords, model, { ...own, ...address, db: 0 })
    },
  }
}

/** Returns undefined if the client is not of this library. */
export function fromIoredis(client: object): Source | undefined {
  if (!hasMethods(client, 'call', 'duplicate', 'defineCommand')) return undefined
  if ('connectionPool' in client) return fromCluster(client as Cluster)
  return 'connector' in client ? fromRedis(client as unknown as Redis) : undefined
}

/** Reads the URL as node-redis does, so that it means the same with every library. Throws if it is bad. */
export function fromIoredisUrl(Redis: RedisClass, url: string): Source {
  const { protocol, pathname } = new URL(url)
  const db = Number(pathname.slice(1))
  if (!/^rediss?:$/.test(protocol) || Number.isNaN(db)) throw new TypeError('Invalid URL')
  return fromRedis(
    new Redis({
      ...optionsOfUrl(new URL(url)),
      family: 0,
      db,
      tls: protocol === 'rediss:' ? {} : undefined,
      lazyConnect: true,
    }),
  )
}
