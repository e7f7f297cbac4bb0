/** Every client library in every topology, and machines that use them. */
import { createRequire } from 'node:module'
import { Socket } from 'node:net'
import { LayeredCache } from 'hivecache/layers'
import { redisLayer } from 'hivecache/redis'
import { until } from './tools.js'

const require = createRequire(import.meta.url)
const host = '127.0.0.1'
const sentinelsOf = ({ port, ports = [port] }) => ports.map((port) => ({ host, port }))

/**
 * `create` takes the `port` of a server, a Sentinel or a node, and optionally `username`, `password`,
 * `sentinelPassword`, `database`, `ca`, `keyPrefix`, an address `map`, and `more` options of the library.
 * A Sentinel client takes several `ports` too. It returns a client that has not connected.
 */
export const CLIENTS = []

for (const library of ['ioredis', 'ioredis-5', 'iovalkey']) {
  const node = ({ username, password, database, ca, keyPrefix }) => ({
    ...{ username, password, keyPrefix, db: database, tls: ca && { ca } },
    // Each of these would do harm to the layer's commands.
    ...{ stringNumbers: true, enableAutoPipelining: true, reconnectOnError: () => 2 },
  })
  const kinds = {
    single: ({ Redis }, to) =>
      new Redis({ host, port: to.port, ...node(to), lazyConnect: true, ...to.more }),
    sentinel: ({ Redis }, to) =>
      new Redis({
        ...node(to),
        name: 'main',
        sentinels: sentinelsOf(to),
        sentinelPassword: to.sentinelPassword,
        sentinelTLS: to.ca && { ca: to.ca },
        enableTLSForSentinelMode: Boolean(to.ca),
        natMap: to.map,
        lazyConnect: true,
      }),
    cluster: ({ Cluster }, to) =>
      new Cluster([{ host, port: to.port }], {
        redisOptions: { ...node(to), ...to.more },
        natMap: to.map,
        scaleReads: 'all',
        slotsRefreshTimeout: 20_000,
        lazyConnect: true,
      }),
  }
  for (const [kind, create] of Object.entries(kinds)) add(library, kind, create, true)
}

for (const library of ['redis', 'redis-5', 'redis-4']) {
  const node = ({ username, password, database, ca }, address) => ({
    ...{ username, password, database },
    socket: { ...address, ...(ca && { tls: true, ca }) },
  })
  const common = ({ RESP_TYPES }, { keyPrefix, more }) => ({
    keyPrefix,
    ...(RESP_TYPES && {
      RESP: 3,
      clientSideCache: { maxEntries: 10 },
      commandOptions: {
        typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer, [RESP_TYPES.NUMBER]: String },
      },
    }),
    ...more,
  })
  const single = (redis, to) => ({ ...node(to, { host, port: to.port }), ...common(redis, to) })
  const kinds = {
    single: (redis, to) => redis.createClient(single(redis, to)),
    cluster: (redis, to) =>
      redis.createCluster({
        ...common(redis, to),
        commandOptions: undefined,
        rootNodes: [{ socket: { host, port: to.port } }],
        defaults: node(to),
        nodeAddressMap: to.map,
        useReplicas: true,
      }),
  }
  if (library === 'redis-4') {
    kinds.legacy = (redis, to) => redis.createClient({ ...single(redis, to), legacyMode: true })
  } else {
    kinds.pool = (redis, to) => redis.createClientPool(single(redis, to), { minimum: 2 })
    kinds.sentinel = (redis, to) =>
      redis.createSentinel({
        ...common(redis, to),
        name: 'main',
        sentinelRootNodes: sentinelsOf(to),
        sentinelClientOptions: node({ password: to.sentinelPassword, ca: to.ca }),
        nodeClientOptions: node(to),
        nodeAddressMap: to.map,
      })
  }
  for (const [kind, create] of Object.entries(kinds))
    add(library, kind, create, library === 'redis')
}

function add(library, kind, create, hasKeyPrefix) {
  CLIENTS.push({
    name: `${library} (${kind})`,
    library,
    kind,
    topology: kind === 'cluster' || kind === 'sentinel' ? kind : 'single',
    hasKeyPrefix,
    create: (to) => create(require(library), to).on('error', () => {}),
  })
}

export const clientsOf = (topology) => CLIENTS.filter((each) => each.topology === topology)

/** Fails a test that dials a default port of Redis or Sentinel. The connection is never made. */
export function forbidDefaultPorts() {
  const { connect } = Socket.prototype
  const dialled = []
  before(() => {
    Socket.prototype.connect = function (...args) {
      const [first] = args.flat()
      const port = Number(first?.port ?? first)
      if (port !== 6379 && port !== 26_379) return connect.apply(this, args)
      dialled.push(port)
      return this.destroy(new Error(`Port ${port} is forbidden.`))
    }
  })
  afterEach(() => {
    if (dialled.length > 0) throw new Error(`Dialled the default port ${dialled.splice(0)}.`)
  })
  after(() => void (Socket.prototype.connect = connect))
}

/** A Map over Redis, as a machine has them. It is closed with the test, and so is its client. */
export function useMachines() {
  const machines = []
  afterEach(async () => {
    for (const { cache, client } of machines.splice(0)) {
      await cache.close()
      // A client that never connected, or has lost its server, may refuse to close.
      await (async () => (client.destroy ?? client.disconnect).call(client))().catch(() => {})
    }
  })
  return (layer, options) => {
    const copies = new Map()
    const failures = []
    const cache = new LayeredCache([copies, redisLayer(layer)], {
      timeout: 20_000,
      cooldown: 50,
      ...options,
    })
    cache.on('failure', (error) => failures.push(error))
    const machine = { cache, copies, failures, client: layer.client }
    machines.push(machine)
    return machine
  }
}

/** Resolves once the machine has that value in its Map, where only an invalidation can change it. */
export const copied = ({ cache, copies }, key, value) =>
  until(async () => (await cache.get(key)) === value && copies.get(key) === value, 30_000)

export const succeeds = (write) =>
  until(
    () =>
      write().then(
        () => true,
        () => false,
      ),
    30_000,
  )
