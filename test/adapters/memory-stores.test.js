/** Each adapter against its host's own memory store. FUZZ_SEED and FUZZ_RUNS widen the search. */
import { promisify } from 'node:util'
import { expect } from 'chai'
import { MemoryStore as MemoryLimits } from 'express-rate-limit'
import session from 'express-session'
import fc from 'fast-check'
import { RateLimitStore } from 'hivecache/express-rate-limit'
import { SessionStore } from 'hivecache/express-session'
import { KeyvStore } from 'hivecache/keyv'
import { Keyv as Keyv5 } from 'keyv'
import { Keyv as Keyv6 } from 'keyv-6'
import sinon from 'sinon'
import { range, rejects } from '../support/tools.js'

const HUGE = 'k'.repeat(2 ** 20)
const STRINGS = ['a', 'b', '7', '', 'a:b', '__proto__', '\0#a', '\ud800', `${HUGE}1`, `${HUGE}2`]
const OTHERS = [7, 1.5, NaN, 7n, true, null, undefined]

/** Most picks are among the first few, so that calls meet on a key. An index keeps reports short. */
const indexIn = (items) =>
  fc.oneof({ arbitrary: fc.nat(2), weight: 3 }, { arbitrary: fc.nat(items.length - 1), weight: 1 })
const step = (names, ...args) => fc.tuple(fc.constantFrom(...names), ...args)
const wait = step(['wait'], fc.constantFrom(10, 50, 100, 1000))

let clock
let made = 0
const fresh = () => ({ namespace: `memory stores ${made++}` })

/** `open(setting)` gives the adapter and the memory store, and `apply` makes one call of either. */
function compare({ setting = fc.constant(), steps, open, apply, close }) {
  const sequence = fc.array(fc.oneof(wait, ...steps), { maxLength: 40, size: 'max' })
  const property = fc.asyncProperty(setting, sequence, async (setting, calls) => {
    const [ours, theirs] = open(setting)
    for (const [name, ...args] of calls) {
      if (name === 'wait') clock.tick(args[0])
      else expect(await apply(ours, name, ...args), name).to.eql(await apply(theirs, name, ...args))
    }
    await Promise.all([ours, theirs].map(close))
  })
  const numRuns = 60 * Number(process.env.FUZZ_RUNS ?? 1)
  return fc.assert(property, { seed: Number(process.env.FUZZ_SEED ?? 14), numRuns })
}

describe("adapters and their hosts' memory stores", () => {
  beforeEach(() => {
    clock = sinon.useFakeTimers({ now: 1.8e12, toFake: ['Date', 'performance'] })
    sinon.stub(process, 'emitWarning')
  })
  afterEach(() => sinon.restore())

  for (const [version, Keyv, options, keys] of [
    [5, Keyv5, {}, STRINGS],
    [5, Keyv5, { ttl: '60000' }, STRINGS],
    [5, Keyv5, { useKeyPrefix: false, ttl: 75 }, [...STRINGS, ...OTHERS]],
    [6, Keyv6, {}, [...STRINGS, 7, 1.5, 7n, true]],
    [6, Keyv6, { namespace: 'n', ttl: 75 }, [...STRINGS, 7, 1.5, 7n, true]],
  ]) {
    it(`agree for Keyv ${version} with ${JSON.stringify(options)}`, () => {
      const key = indexIn(keys)
      const value = fc.constantFrom(0, '', 'text', null, undefined, { a: [1] }, Buffer.from('b'))
      // No wait ends exactly on a TTL, where the `get` and `has` of Keyv 5 disagree with each other.
      const ttl = fc.constantFrom(
        undefined,
        null,
        0,
        55,
        105.5,
        0.5,
        -1,
        NaN,
        '55',
        'soon',
        1e18,
        Infinity,
        -Infinity,
      )
      return compare({
        steps: [
          step(['set'], key, value, ttl),
          step(['setMany'], fc.array(fc.tuple(key, value, ttl), { maxLength: 3 })),
          step(['get', 'getRaw', 'has', 'delete'], key),
          step(['getMany', 'hasMany', 'deleteMany'], fc.array(key, { maxLength: 3 })),
          step(['iterator', 'clear', 'disconnect']),
        ],
        open: () => [
          new Keyv({ ...options, store: new KeyvStore(fresh()) }),
          new Keyv({ ...options, store: new Map() }),
        ],
        close: (keyv) => keyv.clear().then(() => keyv.disconnect()),
        async apply(keyv, name, first, ...rest) {
          if (name === 'iterator') {
            const entries = new Map()
            for await (const [key, value] of keyv.iterator()) entries.set(key, value)
            return [entries.size, keys.map((key) => [entries.has(key), entries.get(key)])]
          }
          if (name === 'setMany')
            return keyv.setMany(first.map(([i, value, ttl]) => ({ key: keys[i], value, ttl })))
          // Whether an expired entry still counts as deleted depends on when a store drops it.
          if (name.startsWith('delete')) for (const i of [first].flat()) await keyv.get(keys[i])
          return keyv[name](Array.isArray(first) ? first.map((i) => keys[i]) : keys[first], ...rest)
        },
      })
    })
  }

  it('agree for express-session', () => {
    const ids = [...STRINGS, ...OTHERS]
    const id = indexIn(ids)
    const cookies = [
      ...[100, 1000, 50.5, 0, -1, NaN, null].map((maxAge) => () => new session.Cookie({ maxAge })),
      ...[0, false, 'soon', Infinity].map((expires) => () => new session.Cookie({ expires })),
      () => ({ expires: Date.now() + 100 }),
      () => ({ expires: new Date(Date.now() + 100).toISOString() }),
      () => undefined,
    ]
    return compare({
      steps: [
        step(['set', 'touch'], id, fc.nat(cookies.length - 1), fc.nat(9)),
        step(['set', 'touch'], id, fc.nat(1), fc.nat(9)),
        step(['get', 'get', 'destroy'], id),
        step(['all', 'all', 'length', 'clear']),
      ],
      open: () => [new SessionStore(fresh()), new session.MemoryStore()],
      close: (store) =>
        promisify(store.clear)
          .call(store)
          .then(() => store.close?.()),
      async apply(store, name, i, cookie, n) {
        const args = i === undefined ? [] : [ids[i]]
        if (cookie !== undefined) args.push({ cookie: cookies[cookie](), n })
        const result = await promisify(store[name]).apply(store, args)
        if (name === 'all')
          return [
            Object.keys(result).length,
            ids.map((id) => new Map(Object.entries(result)).get(String(id))),
          ]
        // express-session lets a store answer a miss with either null or undefined.
        return result ?? null
      },
    })
  })

  it('agree for express-rate-limit', () => {
    const keys = [...STRINGS, ...OTHERS]
    const key = indexIn(keys)
    return compare({
      setting: fc.constantFrom(100, 1000, 100.5, 1, 0.5, 0, -5),
      steps: [
        step(['increment'], key),
        step(['increment', 'get', 'decrement'], key),
        step(['get', 'resetKey', 'resetAll'], key),
      ],
      open(windowMs) {
        const stores = [new RateLimitStore(fresh()), new MemoryLimits()]
        for (const store of stores) store.init({ windowMs })
        // Its real timer would drop counters while the fake clock stands still.
        clearInterval(stores[1].interval)
        return stores
      },
      close: (store) => store.resetAll().then(() => store.shutdown()),
      async apply(store, name, i) {
        // A decrement starts a window in the memory store, unless it still holds an expired one.
        if (name === 'decrement' && !(await store.get(keys[i]))) return
        return structuredClone(await store[name](keys[i]))
      },
    })
  })

  it("take a limiter's window as text, and warn of one that limits nothing", async () => {
    const [text, none] = ['100', undefined].map((windowMs) => {
      const store = new RateLimitStore(fresh())
      store.init({ windowMs })
      return store
    })
    const hits = async (store) => (await store.increment('k')).totalHits
    expect([await hits(text), await hits(text), await hits(none), await hits(none)]).to.eql([
      1, 2, 1, 1,
    ])
    clock.tick(100)
    expect(await hits(text)).to.equal(1)
    expect(process.emitWarning.args.map(([message]) => message).join()).to.match(
      /^Option windowMs.*undefined/,
    )
  })

  it('know an object by its text, and refuse one that has none', async () => {
    const store = new RateLimitStore(fresh())
    store.init({ windowMs: 100 })
    await store.increment(new URL('file:///a'))
    expect((await store.increment(new URL('file:///a'))).totalHits).to.equal(2)
    for (const key of [
      {},
      [{}],
      Object.create(null),
      new Date(),
      Buffer.of(255),
      Symbol(),
      () => {},
    ])
      await rejects(store.increment(key), 'ERR_CACHE_INVALID_KEY', /^RateLimitStore\.increment: /)
  })

  it('take a Keyv batch that is larger than a batch of the cache', async () => {
    const store = new KeyvStore(fresh())
    const keys = range(100_001, String)
    await store.set('100000', 'last')
    const values = await store.getMany(keys)
    expect([values.length, values.at(-1)]).to.eql([100_001, 'last'])
  })
})
