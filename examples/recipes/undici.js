// One HTTP cache for the outgoing requests of all workers: request(url, { dispatcher }).
import { Writable } from 'node:stream'
import { isDeepStrictEqual } from 'node:util'
import { SharedCache } from 'hivecache'
import { Agent, interceptors } from 'undici'

const MAX_BODY_BYTES = 2 ** 20
const MAX_VARIANTS = 8

// An entry holds all the responses for one URL, the newest first, so that one delete drops them all.
// Each has its own deleteAt, so the entry has no TTL.
const cache = new SharedCache({ namespace: 'undici', maxSize: 100 * 2 ** 20 })

const keyOf = ({ origin, path }) => `${origin} ${path}`
const isLive = (response) => response.deleteAt > Date.now()
const answers = (response, { method, headers }) =>
  response.method === method &&
  Object.entries(response.vary ?? {}).every(([name, value]) =>
    isDeepStrictEqual(headers?.[name] ?? null, value),
  )

const store = {
  async get(request) {
    const responses = await cache.get(keyOf(request))
    return responses?.find((response) => isLive(response) && answers(response, request))
  },

  createWriteStream(request, head) {
    const chunks = []
    let bytes = 0
    return new Writable({
      write(chunk, encoding, done) {
        bytes += chunk.length
        if (bytes > MAX_BODY_BYTES) this.destroy()
        else chunks.push(chunk)
        done()
      },
      final(done) {
        const response = { ...head, method: request.method, body: [Buffer.concat(chunks)] }
        const isKept = (other) => isLive(other) && !answers(other, request)
        const add = (others = []) => [response, ...others.filter(isKept)].slice(0, MAX_VARIANTS)
        cache.update(keyOf(request), add).then(() => done(), done)
      },
    })
  },

  delete: (request) => cache.delete(keyOf(request)),
}

export const dispatcher = new Agent().compose(
  interceptors.cache({ store, methods: ['GET', 'HEAD'] }),
)
