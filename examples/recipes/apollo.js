// Apollo Server's cache, shared by all workers: new ApolloServer({ typeDefs, resolvers, cache }).
import { SharedCache } from 'hivecache'

const shared = new SharedCache({ namespace: 'apollo', maxSize: 50 * 2 ** 20 })

export const cache = {
  get: (key) => shared.get(key),
  // Apollo's TTL is in seconds, and null or absent for none. A SharedCache would take it as milliseconds.
  async set(key, value, options) {
    await shared.set(key, value, { ttl: (options?.ttl ?? 0) * 1000 })
  },
  delete: (key) => shared.delete(key),
}
