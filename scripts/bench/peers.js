/**
 * The caches under test, behind one interface. `own` runs in the cluster primary before it forks and
 * `open` in each worker. Both import lazily, so that a process holds no peer but its own.
 */

/** hivecache's options wherever every read must go to the owner. */
export const WITHOUT_NEAR_COPIES = { near: false }

/** A stall of the machine should show as latency, and not end the run as a miss. */
const timeout = 30_000

const hivecache = {
  async own() {
    const { serve } = await import('hivecache')
    await serve()
  },
  async open({ max, ttl, options }) {
    const { SharedCache } = await import('hivecache')
    const cache = await SharedCache.open({ max, ttl, timeout, ...options })
    const set = (key, value) => cache.set(key, value)
    return { get: (key) => cache.get(key), set, setText: set, size: () => cache.size() }
  },
}

const loadIncumbent = async () => (await import('lru-cache-for-clusters-as-promised')).default

const incumbent = {
  own: loadIncumbent,
  async open({ max, ttl }) {
    const cache = await (await loadIncumbent()).getInstance({ max, maxAge: ttl, timeout })
    return {
      get: (key) => cache.getObject(key),
      set: (key, value) => cache.setObject(key, value),
      setText: (key, text) => cache.set(key, text),
      size: () => cache.itemCount(),
    }
  },
}

const redis = (clientOptions) => ({
  needsRedis: true,
  async own() {},
  async open({ ttl, redisSocket }) {
    const { createClient } = await import('redis')
    const client = await createClient({
      socket: { path: redisSocket, reconnectStrategy: false },
      commandOptions: { timeout: undefined },
      maintNotifications: 'disabled',
      ...clientOptions,
    }).connect()
    const expiry = ttl ? { expiration: { type: 'PX', value: ttl } } : undefined
    return {
      get: (key) => client.get(key).then(JSON.parse),
      set: (key, value) => client.set(key, JSON.stringify(value), expiry),
      setText: (key, text) => client.set(key, text, expiry),
      size: () => client.dbSize(),
      info: (section) => client.info(section),
    }
  },
})

export const PEERS = {
  hivecache,
  '1.7.4': incumbent,
  redis: redis(),
  // Unbounded, so that it holds every key and keeps no LRU order.
  'redis-csc': redis({ RESP: 3, clientSideCache: { ttl: 0, maxEntries: 0, evictPolicy: 'FIFO' } }),
}
