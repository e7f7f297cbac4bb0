/** The floods of test/e2e/floods.test.js. They run in an actor with a small heap. */
import { createRequire } from 'node:module'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { SharedCache } from 'hivecache'
import { RateLimitStore } from 'hivecache/express-rate-limit'
import { SessionStore } from 'hivecache/express-session'
import { RateLimitStore as FastifyStore } from 'hivecache/fastify-rate-limit'
import { KeyvStore } from 'hivecache/keyv'
import { metricsText } from 'hivecache/metrics'
import { redisLayer } from 'hivecache/redis'
import { range } from './tools.js'

// These come from the other build, which must count against the same limit.
const require = createRequire(import.meta.url)
const { LayeredCache } = require('hivecache/layers')

const PATIENT = { timeout: 60_000, connectTimeout: 60_000 }
const SCALE = Number(process.env.FLOOD_SCALE ?? 1)
/** Each count of calls passes the limit: by their number, or by their data. FLOOD_SCALE multiplies both. */
const [MANY, FEW] = [40_000 * SCALE, 600 * SCALE]

/** A string of its own in the heap, which shares no memory with another. */
const text = (i, length = 256 * 1024) => Buffer.alloc(length, `${i} `).toString()
const rows = (i) => range(1500, (id) => ({ id, name: 'Ada Lovelace of London', tags: [i, id] }))
const tags = (i) => range(64, (j) => text(`${i} ${j}`, 1024))
const keys = (i) => range(1000, (j) => i * 1000 + j)
const pairs = (i) => keys(i).map((key) => [key, `${key}`])
const slowly = (make) => (key) => sleep(50).then(() => make(key))
const calledBack = (start) =>
  new Promise((resolve, reject) => start((error) => (error ? reject(error) : resolve())))

/** The methods that a SharedCache and a LayeredCache have in common. */
const COMMON = {
  set: [MANY, (c, i) => c.set(i, i)],
  'set, large': [FEW, (c, i) => c.set(i, text(i))],
  'set, rows': [FEW, (c, i) => c.set(i, rows(i))],
  'set, long keys': [FEW, (c, i) => c.set(text(i), i)],
  setMany: [FEW, (c, i) => c.setMany(pairs(i))],
  get: [MANY, (c, i) => c.get(`absent ${i}`)],
  getMany: [2 * FEW, (c, i) => c.getMany(keys(i))],
  delete: [MANY, (c, i) => c.delete(i)],
  deleteMany: [2 * FEW, (c, i) => c.deleteMany(keys(i))],
  incr: [MANY, (c) => c.incr('count')],
  'getOrSet, slow': [MANY, (c, i) => c.getOrSet(i, slowly(String))],
  'getOrSet, one key': [MANY, (c) => c.getOrSet('key', slowly(String))],
  'getOrSet, large': [FEW, (c, i) => c.getOrSet(i, async () => text(i))],
  'getOrSet, slow and large': [FEW, (c, i) => c.getOrSet(i, slowly(text))],
}

const SHARED = {
  ...COMMON,
  'set, tags': [FEW, (c, i) => c.set(0, i, { tags: tags(i) })],
  'set, heard': [FEW, (c, i) => (i || c.on('set', () => {}), c.set(i, text(i)))],
  update: [MANY, (c, i) => c.update(i, () => i)],
  'update, one key': [MANY, (c) => c.update('key', (count = 0) => count + 1)],
  'update, large': [FEW, (c, i) => c.update(i, async () => text(i))],
  fetch: [MANY, (c, i) => c.fetch(i, slowly(String))],
  memoize: [FEW, (c, i) => (c.memoized ??= c.memoize(slowly(() => 1)))(text(i))],
  load: [FEW, (c, i) => c.load([[i, { value: text(i) }]])],
  clear: [MANY, (c) => c.clear()],
  deleteByTag: [MANY, (c, i) => c.deleteByTag(`${i}`)],
  entries: [FEW, (c) => c.entries().then(() => {}), fill],
  forEach: [FEW, (c) => c.forEach(() => {}), fill],
}

function fill(cache) {
  return cache.setMany(range(3000, (i) => [i, text(i, 200)]))
}

const LAYERED = {
  ...COMMON,
  has: [MANY, (c, i) => c.has(i)],
  refresh: [MANY, (c, i) => c.refresh(i, { compute: slowly(String) })],
  sync: [MANY, (c, i) => c.sync(i)],
  clear: [MANY, (c) => c.clear()],
}

const session = (i) => ({ cookie: { maxAge: 60_000 }, rows: rows(i) })

/** For each kind of subject: how to make one from a cache's options, and its floods. */
const SUBJECTS = {
  SharedCache: [(options) => new SharedCache({ ...options, failsafe: 'reject' }), SHARED],
  LayeredCache: [
    (options, url) =>
      new LayeredCache([new SharedCache(options), ...(url ? [redisLayer({ url })] : [])], {
        timeout: options.timeout,
        namespace: options.namespace,
      }),
    LAYERED,
  ],
  'a slow layer': [
    ({ timeout }) => {
      const wait = () => sleep(50)
      return new LayeredCache([{ get: wait, set: wait, delete: wait }], { timeout })
    },
    { set: COMMON.set, large: COMMON['set, large'], rows: COMMON['set, rows'], get: COMMON.get },
  ],
  KeyvStore: [
    (options) => new KeyvStore(options),
    {
      set: COMMON.set,
      large: COMMON['set, large'],
      setMany: [FEW, (c, i) => c.setMany(keys(i).map((key) => ({ key, value: key })))],
      deleteMany: COMMON.deleteMany,
    },
  ],
  SessionStore: [
    (options) => new SessionStore(options),
    {
      set: [FEW, (c, i) => calledBack((done) => c.set(`${i}`, session(i), done))],
      touch: [MANY, (c, i) => calledBack((done) => c.touch(`${i}`, { cookie: {} }, done))],
    },
  ],
  'express-rate-limit': [
    (options) => {
      const store = new RateLimitStore(options)
      store.init({ windowMs: 60_000 })
      return store
    },
    { increment: [MANY, (c, i) => c.increment(`${i}`)] },
  ],
  '@fastify/rate-limit': [
    (options) => new (FastifyStore.with(options))({ timeWindow: 60_000, continueExceeding: true }),
    { incr: [MANY, (c, i) => calledBack((done) => c.incr(`${i}`, done, 60_000, 5))] },
  ],
  metrics: [
    (options) => options,
    { text: [MANY, (options) => metricsText(options).then(() => {})] },
  ],
  compat: [
    (options) => new (require('hivecache/compat'))({ ...options, max: 50, failsafe: 'reject' }),
    {
      set: COMMON.set,
      large: COMMON['set, large'],
      rows: COMMON['set, rows'],
      mSet: [FEW, (c, i) => c.mSet({ a: text(i, 1e5), b: text(i, 1e5) })],
      mGet: [2 * FEW, (c, i) => c.mGet(keys(i)).then(() => {})],
    },
  ],
}

export const FLOODS = Object.entries(SUBJECTS).flatMap(([kind, [, floods]]) =>
  Object.keys(floods).map((name) => [kind, name]),
)

/** What this process has pending, by the counts that both builds share. */
export const pendingWork = () => ({ ...globalThis[Symbol.for('hivecache.pending')] })

let made = 0

/**
 * Makes every call of one flood before the event loop turns or, with `burst`, that many calls in each turn.
 * Resolves to the count of each outcome.
 */
export async function flood(kind, name, { url, burst = Infinity, ...own } = {}) {
  const [make, floods] = SUBJECTS[kind]
  const [calls, call, prepare] = floods[name]
  const options = { ...PATIENT, namespace: `flood ${++made}`, maxSize: 2 ** 21, ...own }
  const subject = make(options, url)
  subject.on?.('failure', () => {})
  await prepare?.(subject)

  const counts = {}
  let left = calls
  await new Promise((resolve) => {
    const count = (outcome) => {
      counts[outcome] = (counts[outcome] ?? 0) + 1
      if (--left === 0) resolve()
    }
    const [done, failed] = [() => count('done'), (error) => count(error.code ?? error.message)]
    const start = async () => {
      for (let i = 0; i < calls; i++) {
        call(subject, i).then(done, failed)
        if ((i + 1) % burst === 0) await nextTurn()
      }
    }
    void start()
  })
  if (subject instanceof SharedCache || subject instanceof LayeredCache) void subject.close()
  return counts
}
