import { expect } from 'chai'
import { gate, range, rejects } from '../support/tools.js'
import { held } from './fetch.js'

const HOUR = 3_600_000
const CYCLE = 'ERR_CACHE_LOAD_CYCLE'

const overtakenBy = (write, after) =>
  async function ({ open }) {
    const [cache, other] = [open(), open()]
    const loader = held()
    const leader = cache.getOrSet('key', loader, { tags: ['tag'] })
    const waiter = other.getOrSet('key', () => 'second')
    const { signal } = await loader.started
    await write(other)
    expect([await cache.getOrSet('key', () => 'second'), await waiter]).to.eql([after, after])
    loader.finish('first')
    expect([await leader, signal.aborted, await cache.get('key')]).to.eql(['first', false, after])
  }

export default {
  async 'loads once, and stores with its options'({ open }) {
    const [cache, loader] = [open(), held()]
    const calls = range(5, () => cache.getOrSet('k', loader, { ttl: HOUR }))
    loader.finish({ n: 1 })
    expect(await Promise.all(calls)).to.eql(range(5, () => ({ n: 1 })))
    expect([await cache.getOrSet('k', loader), loader.calls]).to.eql([{ n: 1 }, 1])
    expect(await cache.getRemainingTTL('k')).to.be.within(1, HOUR)
  },

  async 'needs a loader, even with a fetchMethod'({ open }) {
    const cache = open({ fetchMethod: () => 1 })
    for (const loader of [undefined, 'value', { ttl: 1 }])
      await rejects(cache.getOrSet('k', loader), 'ERR_CACHE_INVALID_ARGUMENT', /loader/)
  },

  'survives set': overtakenBy((cache) => cache.set('key', 'set'), 'set'),
  'survives delete': overtakenBy((cache) => cache.delete('key'), 'second'),
  'survives clear': overtakenBy((cache) => cache.clear(), 'second'),
  'survives deleteByPrefix': overtakenBy((cache) => cache.deleteByPrefix('k'), 'second'),
  'survives deleteByTag': overtakenBy((cache) => cache.deleteByTag('tag'), 'second'),

  async 'memoize survives a write too'({ open }) {
    const cache = open()
    const load = () => cache.clear().then(() => 'loaded')
    for (const options of [undefined, { key: () => 'k' }])
      expect([await cache.memoize(load, options)(), await cache.size()]).to.eql(['loaded', 0])
  },

  async 'survives the write that aborts the fetch which it waits for'({ open }) {
    const [cache, loader] = [open(), held()]
    const leader = rejects(cache.fetch('k', loader), 'ERR_CACHE_ABORTED')
    const waiter = cache.getOrSet('k', () => 'own')
    await loader.started
    await Promise.all([cache.delete('k'), leader])
    expect(await waiter).to.equal('own')
  },

  async 'answers all callers with a few loads, though a delete overtakes every load'({ open }) {
    const cache = open()
    let loads = 0
    const loader = () => (loads++, cache.delete('k').then(() => 'loaded'))
    const results = await Promise.all(range(100, () => cache.getOrSet('k', loader)))
    expect([results, await cache.has('k')]).to.eql([range(100, () => 'loaded'), false])
    expect(loads).to.be.at.most(8)
  },

  async 'gives all callers undefined, or a value over maxEntrySize, and stores neither'({ open }) {
    const cache = open({ maxEntrySize: 100 })
    for (const value of [undefined, 'x'.repeat(1000)]) {
      const loader = held()
      const calls = range(2, () => cache.getOrSet('k', loader))
      loader.finish(value)
      expect([await Promise.all(calls), loader.calls, await cache.size()]).to.eql([
        [value, value],
        1,
        0,
      ])
    }
  },

  async 'rejects when there is no old value to fall back on'({ open }) {
    const cache = open({ allowStaleOnFetchRejection: true })
    const failing = () => Promise.reject(new Error('origin down'))
    await rejects(cache.getOrSet('k', failing), /origin down/)
    await cache.set('k', 'old')
    expect(await cache.getOrSet('k', failing, { forceRefresh: true })).to.equal('old')
  },

  async 'is ended by close, even after a write has overtaken it'({ open }) {
    const [cache, loader] = [open(), held()]
    const call = rejects(cache.getOrSet('k', loader), 'ERR_CACHE_CLOSED')
    const { signal } = await loader.started
    await cache.delete('k')
    await Promise.all([cache[Symbol.asyncDispose](), call])
    expect(signal.aborted).to.equal(true)
  },

  async 'refuses a loader that asks for its own key'({ open }) {
    const [cache, other] = [open({ loadTimeout: HOUR }), open({ loadTimeout: HOUR })]
    for (const method of ['getOrSet', 'fetch']) {
      for (const inner of [cache, other]) {
        const loader = () => cache.size().then(() => inner[method]('k', () => 1))
        await rejects(cache[method]('k', loader), CYCLE, /'k' -> 'k'/)
      }
    }
    const itself = cache.memoize((n) => itself(n), { key: (n) => n })
    await rejects(itself(0), CYCLE, /0 -> 0/)
    const endless = (n) => cache.getOrSet(n, () => endless((n + 1) % 3))
    await rejects(endless(0), CYCLE, /2 -> 0 -> 1 -> 2/)
    expect(await cache.getOrSet('k', () => 1)).to.equal(1)
  },

  async 'refuses two loaders that wait for each other'({ open }) {
    const cache = open({ loadTimeout: HOUR })
    const started = { a: gate(), b: gate() }
    const via = (key, other) =>
      cache.getOrSet(key, async () => {
        started[key].open()
        await started[other]
        return cache.getOrSet(other, () => 1)
      })
    await Promise.all([rejects(via('a', 'b'), CYCLE), rejects(via('b', 'a'), CYCLE)])
  },

  async "lets the loaders of fetch and memoize warm each other's keys, unawaited"({ open }) {
    const cache = open()
    const ways = [
      (loader) => (key) => cache.fetch(key, loader),
      (loader) => cache.memoize(loader, { key: (key) => `memoized ${key}` }),
    ]
    for (const way of ways) {
      const [asked, warming] = [gate(), []]
      const read = way(async (key) => {
        warming.push(read(key === 'a' ? 'b' : 'a'))
        // The reply to `size` follows the one that tells the call for 'a' to wait.
        if (key === 'b') void cache.size().then(asked.open)
        await asked
        return key
      })
      expect(await read('a')).to.equal('a')
      expect(await Promise.all(warming)).to.eql(['b', 'a'])
    }
  },

  async 'allows nested loads that make no cycle'({ open }) {
    const cache = open()
    const fib = cache.memoize(async (n) => {
      if (n < 2) return n
      const [a, b] = await Promise.all([fib(n - 1), fib(n - 2)])
      return a + b
    })
    expect(await fib(20)).to.equal(6765)
    const elsewhere = open({ namespace: `${cache.namespace} 2` })
    expect(await cache.getOrSet('k', () => elsewhere.getOrSet('k', () => 1))).to.equal(1)
    const fromOld = async () => (await cache.getOrSet('k', () => 0)) + 1
    expect(await cache.getOrSet('k', fromOld, { forceRefresh: true })).to.equal(2)
  },

  async 'gives each loader tags of its own'({ open }) {
    const cache = open()
    const tags = ['all']
    const loader = (key, old, { options }) => options.tags.push(`tag ${key}`)
    await Promise.all(range(100, (key) => cache.getOrSet(key, loader, { tags })))
    expect(tags).to.eql(['all'])
    expect([await cache.deleteByTag('tag 7'), await cache.deleteByTag('all')]).to.eql([1, 99])
  },

  async 'uses its options as they were at the call, inherited ones too'({ open }) {
    const cache = open()
    const options = Object.assign(Object.create({ ttl: HOUR }), { tags: ['first'] })
    const memoized = cache.memoize(() => 1, options)
    const loading = cache.getOrSet('k', () => 1, options)
    options.tags[0] = 'second'
    await Promise.all([loading, memoized()])
    expect(await cache.getRemainingTTL('k')).to.be.within(1, HOUR)
    expect(await cache.deleteByTag('first')).to.equal(2)
  },

  async 'gives every caller a value whose loader set a bad option'({ open, warnings }) {
    const BAD = [{ tags: range(65, String) }, { tags: 'a' }, { ttl: NaN }, { maxAge: 5 }]
    for (const [i, bad] of BAD.entries()) {
      const [cache, other] = [open(), open()]
      const value = i === 0 ? { at: new Date(1) } : i
      const loader = held()
      const calls = [
        cache.getOrSet('k', loader),
        other.getOrSet('k', loader),
        other.fetch('k', loader),
      ]
      Object.assign((await loader.started).options, bad)
      await other.size()
      loader.finish(value)
      expect(await Promise.all(calls)).to.eql([value, value, value])
      expect(await cache.has('k')).to.equal(false)
      const [{ code, message }, ...others] = await warnings()
      expect([code, others]).to.eql(['ERR_CACHE_INVALID_OPTION', []])
      expect(message).to.include('not stored').and.include(Object.keys(bad)[0])
    }
  },
}
