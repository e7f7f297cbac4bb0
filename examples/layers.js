// REDIS_URL=redis://127.0.0.1:6379 node examples/layers.js
import { SharedCache } from 'hivecache'
import { LayeredCache } from 'hivecache/layers'
import { redisLayer } from 'hivecache/redis'

const cache = new LayeredCache(
  [new SharedCache({ max: 10_000 }), redisLayer({ url: process.env.REDIS_URL, prefix: 'example' })],
  { compute: (id) => ({ id, joined: new Date(0) }), ttl: 60_000, timeout: 5000 },
)

console.log(await cache.get(7))
const { computes, layers } = await cache.stats()
console.log(`computed ${computes}, found in Redis ${layers[1].hits}`)
await cache.close()
