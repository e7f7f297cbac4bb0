/**
 * The caches under test, behind one interface. `own` runs in the cluster primary before it forks and
 * `open` in each worker. Both import lazily, so that a process holds no peer but its own.
 */
import { join } from 'node:path'
import { ideal } from './ideal.js'

/** A stall of the machine should show as latency, and not end the run as a miss. */
const timeout = 30_000

/** This checkout's package, or that of the built checkout in the folder `build`. */
const load = (build) => import(build ? join(build, 'dist/esm/index.js') : 'hivecache')

const hivecache = {
  async own({ build }) {
    const { serve } = await load(build)
    await serve()
  },
  async open({ max, ttl, options, build }) {
    const { SharedCache } = await load(build)
    const cache = await SharedCache.open({ max, ttl, timeout, ...options })
    const get = (key) => cache.get(key)
    const set = (key, value) => cache.set(key, value)
    return {
      get,
      set,
      getText: get,
      setText: set,
      incr: (key) => cache.incr(key),
      size: () => cache.size(),
      stats: () => cache.stats(),
      shared: cache,
    }
  },
}

const loadIncumbent = async () => (await import('lru-cache-for-clusters-as-promised')).default

const incumbent = {
  own: loadIncumbent,
  async open({ max, ttl }) {
    const cache = await (await loadIncumbent()).getInstance({ max, maxAge: ttl, timeout })
    return {
      storesJson: true,
      get: (key) => cache.getObject(key),
      set: (key, value) => cache.setObject(key, value),
      getText: (key) => cache.get(key),
      setText: (key, text) => cache.set(key, text),
      size: () => cache.itemCount(),
    }
  },
}

async function connectRedis(path, options) {
  const { createClient } = await import('redis')
  return createClient({
    socket: { path, reconnectStrategy: false },
    commandOptions: { timeout: undefined },
    maintNotifications: 'disabled',
    ...options,
  }).connect()
}

const redis = (clientOptions) => ({
  needsRedis: true,
  async own() {},
  async open({ ttl, redisSocket }) {
    const client = await connectRedis(redisSocket, clientOptions)
    const expiry = ttl ? { expiration: { type: 'PX', value: ttl } } : undefined
    return {
      storesJson: true,
      get: (key) => client.get(key).then(JSON.parse),
      set: (key, value) => client.set(key, JSON.stringify(value), expiry),
      getText: (key) => client.get(key),
      setText: (key, text) => client.set(key, text, expiry),
      incr: (key) => client.incr(key),
      size: () => client.dbSize(),
      info: (section) => client.info(section),
    }
  },
})

/** It has no eviction and no TTLs, and reads from a snapshot, so it marks the practical limit. */
const lmdb = {
  needsTmpfs: true,
  async own() {},
  async open({ directory }) {
    const { open } = await import('lmdb')
    const sharedStructuresKey = Symbol.for('structures')
    const db = open({
      path: `${directory}/lmdb`,
      noSync: true,
      sharedStructuresKey,
      mapSize: 2 ** 32,
    })
    const get = (key) => db.get(key)
    const set = (key, value) => db.put(key, value)
    return { get, set, getText: get, setText: set }
  },
}

const layered = {
  needsRedis: true,
  own: hivecache.own,
  async open({ redisSocket }) {
    const { SharedCache } = await import('hivecache')
    const { LayeredCache } = await import('hivecache/layers')
    const { redisLayer } = await import('hivecache/redis')
    const far = redisLayer({ client: await connectRedis(redisSocket) })
    const cache = new LayeredCache([await SharedCache.open({ timeout }), far], { timeout })
    return {
      get: (key) => cache.get(key),
      set: (key, value) => cache.set(key, value).then(() => true),
    }
  },
}

/** Those that a section compares, unless it has its own. */
export const RIVALS = ['hivecache', '1.7.4', 'redis', 'redis-csc', 'lmdb']

export const PEERS = {
  hivecache,
  // The build that --baseline names.
  baseline: hivecache,
  'no-near': {
    ...hivecache,
    open: (given) => hivecache.open({ ...given, options: { near: false } }),
  },
  's3-fifo': {
    ...hivecache,
    open: (given) => hivecache.open({ ...given, options: { policy: 's3-fifo' } }),
  },
  // The cluster's primary is the daemon, so that it ends with the rest.
  daemon: {
    own: async () => (await import('hivecache')).serve({ name: 'bench' }),
    open: (given) => hivecache.open({ ...given, options: { name: 'bench', autostart: false } }),
  },
  ideal,
  layered,
  lmdb,
  '1.7.4': incumbent,
  redis: redis(),
  // Unbounded, so that it holds every key and keeps no LRU order.
  'redis-csc': redis({ RESP: 3, clientSideCache: { ttl: 0, maxEntries: 0, evictPolicy: 'FIFO' } }),
}
