// An unstorage driver that all workers share: createStorage({ driver: hivecacheDriver() }).
import { SharedCache } from 'hivecache'
import { defineDriver } from 'unstorage'

export const hivecacheDriver = defineDriver((options) => {
  // unstorage cannot report a write that failed, except by a rejection.
  const cache = new SharedCache({
    namespace: 'unstorage',
    timeout: 5000,
    ...options,
    failsafe: 'reject',
  })
  return {
    name: 'hivecache',
    getInstance: () => cache,
    hasItem: (key) => cache.has(key),
    getItem: async (key) => (await cache.get(key)) ?? null,
    // As with unstorage's own drivers, the ttl of a call is in seconds.
    async setItem(key, value, { ttl } = {}) {
      const isStored = await cache.set(key, value, { ttl: ttl ? ttl * 1000 : undefined })
      if (!isStored) throw new Error(`The value of ${key} is too large for the cache.`)
    },
    removeItem: (key) => cache.delete(key),
    // unstorage keeps only the keys under the base that it was asked for.
    getKeys: () => cache.keys(),
    clear: (base) => (base ? cache.deleteByPrefix(base) : cache.clear()),
    dispose: () => cache.close(),
  }
})
