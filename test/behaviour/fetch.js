import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import { expect } from 'chai'
import { LRUCache } from 'lru-cache'
import { gate, range, rejects, sleep } from '../support/tools.js'

const HOUR = 3_600_000

/** A loader that ends when the test says. `started` gives its arguments. */
export function held() {
  const [started, result] = [gate(), gate()]
  const loader = (key, stale, details) => {
    loader.calls++
    started.open({ key, stale, ...details })
    return result
  }
  return Object.assign(loader, { calls: 0, started, finish: result.open, fail: result.fail })
}

class Table {
  queries = 0
  constructor(name) {
    this.name = name
  }
  async findById(id) {
    this.queries++
    return `${this.name} ${id}`
  }
}

const failing = () => Promise.reject(new Error('origin down'))
const aborted = (signal) => signal.aborted || once(signal, 'abort')

async function withStale({ open, advance }, options) {
  const cache = open(options)
  await cache.set('k', 'old', { ttl: HOUR })
  await advance(2 * HOUR)
  return cache
}

const cancelledBy = (write, after) =>
  async function ({ open }) {
    const [cache, other] = [open(), open()]
    const loader = held()
    const outcome = rejects(cache.fetch('key', loader, { tags: ['tag'] }), 'ERR_CACHE_ABORTED')
    const { signal } = await loader.started
    await write(other)
    await aborted(signal)
    expect(await other.fetch('key', () => 'second')).to.equal(after)
    loader.finish('first')
    await outcome
    await cache.size()
    expect(await cache.get('key')).to.equal(after)
  }

export default {
  async 'runs one loader for all callers, and gives each its own copy'({ open }) {
    const [a, b] = [open(), open()]
    const loader = held()
    const calls = range(20, (i) => (i % 2 ? a : b).fetch('k', loader))
    await loader.started
    loader.finish({ n: 1 })
    const results = await Promise.all(calls)
    expect(results).to.eql(range(20, () => ({ n: 1 })))
    expect([new Set(results).size, loader.calls]).to.eql([20, 1])
    expect([await a.fetch('k', failing), await b.get('k')]).to.eql([{ n: 1 }, { n: 1 }])
  },

  async 'uses fetchMethod with the context, and is get without a loader'({ open }) {
    const cache = open({ fetchMethod: (key, stale, { context }) => key + context })
    expect(await cache.fetch('k', { context: '!' })).to.equal('k!')
    expect([await open().fetch('k'), await open().fetch('missing')]).to.eql(['k!', undefined])
  },

  async 'stores nothing for undefined, which forceFetch refuses'({ open }) {
    const cache = open({ fetchMethod() {} })
    expect([await cache.fetch('k'), await cache.size()]).to.eql([undefined, 0])
    await rejects(cache.forceFetch('k'), 'ERR_CACHE_NO_VALUE')
    expect(await cache.forceFetch('k', () => 0)).to.equal(0)
  },

  async 'lets the loader choose the TTL and the tags'({ open }) {
    const cache = open({ ttl: HOUR })
    await cache.fetch('k', (key, stale, { options }) => {
      Object.assign(options, { ttl: options.ttl * 5, tags: ['t'] })
      return 1
    })
    expect(Math.round((await cache.getRemainingTTL('k')) / HOUR)).to.equal(5)
    expect(await cache.deleteByTag('t')).to.equal(1)
  },

  async 'gives an error to all callers, and does not cache it'({ open }) {
    const cache = open()
    const loader = held()
    const calls = range(3, () => rejects(cache.fetch('k', loader)))
    await loader.started
    const error = new TypeError('bad')
    loader.fail(error)
    for (const found of await Promise.all(calls)) expect(found).to.equal(error)
    expect(await cache.fetch('k', () => 1)).to.equal(1)
  },

  async 'rejects a loaded value that cannot be stored, and recovers'({ open }) {
    const cache = open()
    await rejects(
      cache.fetch('k', () => Symbol('s')),
      'ERR_CACHE_INVALID_VALUE',
    )
    expect(await cache.fetch('k', () => 1)).to.equal(1)
  },

  async 'aborts a loader that hangs, and recovers'({ open }) {
    const cache = open({ loadTimeout: 20 })
    const loader = held()
    // A process that stalls can learn of its lease and of its end at once, and then never loads.
    for (let tries = 0; tries < 3 && loader.calls === 0; tries++)
      await rejects(cache.fetch('k', loader), 'ERR_CACHE_LOAD_TIMEOUT')
    expect(loader.calls).to.equal(1)
    expect((await loader.started).signal.aborted).to.equal(true)
    expect(await cache.fetch('k', () => 1, { loadTimeout: HOUR })).to.equal(1)
  },

  'is cancelled by set': cancelledBy((cache) => cache.set('key', 'set'), 'set'),
  'is cancelled by incr': cancelledBy((cache) => cache.incr('key'), 1),
  'is cancelled by delete': cancelledBy((cache) => cache.delete('key'), 'second'),
  'is cancelled by deleteMany': cancelledBy((cache) => cache.deleteMany(['key']), 'second'),
  'is cancelled by clear': cancelledBy((cache) => cache.clear(), 'second'),
  'is cancelled by prefix': cancelledBy((cache) => cache.deleteByPrefix('k'), 'second'),
  'is cancelled by tag': cancelledBy((cache) => cache.deleteByTag('tag'), 'second'),

  async 'does not store a value whose late tag was deleted during the load'({ open }) {
    const cache = open()
    const loader = held()
    const fetching = cache.fetch('k', loader)
    const { options } = await loader.started
    await cache.deleteByTag('late')
    options.tags = ['late']
    loader.finish(1)
    expect([await fetching, await cache.has('k')]).to.eql([1, false])
  },

  async 'is not aborted by eviction'(context) {
    const cache = await withStale(context, { max: 1 })
    const loader = held()
    const fetching = cache.fetch('k', loader)
    const { signal, stale } = await loader.started
    await cache.set('other', 1)
    loader.finish('new')
    expect([await fetching, stale, signal.aborted]).to.eql(['new', 'old', false])
    expect(await cache.get('k')).to.equal('new')
  },

  async 'allowStale answers at once and refreshes once'(context) {
    const cache = await withStale(context, { allowStale: true })
    const loader = held()
    const statuses = range(3, () => ({}))
    for (const status of statuses)
      expect(await cache.fetch('k', loader, { status })).to.equal('old')
    expect(statuses.map((status) => status.fetch)).to.eql(['stale', 'inflight', 'inflight'])
    const waiting = cache.fetch('k', loader, { allowStale: false })
    loader.finish('new')
    expect([await waiting, await cache.get('k'), loader.calls]).to.eql(['new', 'new', 1])
  },

  async 'refreshAhead answers at once and refreshes once'({ open, advance }) {
    const cache = open({ ttl: 10 * HOUR, refreshAhead: 3 * HOUR })
    const loader = held()
    await cache.set('k', 'old')
    for (let i = 0; i < 3; i++) await cache.fetch('k', loader)
    expect(loader.calls).to.equal(0)
    await advance(8 * HOUR)
    for (let i = 0; i < 3; i++) expect(await cache.fetch('k', loader)).to.equal('old')
    const stored = once(cache, 'set')
    loader.finish('new')
    await stored
    expect([await cache.fetch('k', loader), loader.calls]).to.eql(['new', 1])
  },

  async 'forceRefresh loads a fresh key'({ open }) {
    const cache = open()
    await cache.set('k', 1)
    await cache.get('k')
    expect(await cache.fetch('k', (key, old) => old + 1, { forceRefresh: true })).to.equal(2)
    expect(await cache.get('k')).to.equal(2)
  },

  async 'keeps or returns the old value on a rejection, if asked'(context) {
    const cache = await withStale(context)
    expect(await cache.fetch('k', failing, { allowStaleOnFetchRejection: true })).to.equal('old')
    await rejects(cache.fetch('k', failing, { noDeleteOnFetchRejection: true }), /origin down/)
    expect(await cache.size()).to.equal(1)
    await rejects(cache.fetch('k', failing), /origin down/)
    expect(await cache.size()).to.equal(0)
  },

  async "the caller's signal aborts its load, and a waiter takes over"({ open }) {
    const cache = open()
    const [loader, controller] = [held(), new AbortController()]
    const first = rejects(cache.fetch('k', loader, { signal: controller.signal }), /enough/)
    const second = cache.fetch('k', () => 'second')
    const { signal } = await loader.started
    controller.abort(new Error('enough'))
    await first
    expect([signal.aborted, await second]).to.eql([true, 'second'])
  },

  async 'allowStaleOnFetchAbort with ignoreFetchAbort answers old and stores new'(context) {
    const cache = await withStale(context, { allowStaleOnFetchAbort: true, ignoreFetchAbort: true })
    const [loader, controller] = [held(), new AbortController()]
    const fetching = cache.fetch('k', loader, { signal: controller.signal })
    await loader.started
    controller.abort()
    expect(await fetching).to.equal('old')
    const stored = once(cache, 'set')
    loader.finish('new')
    expect(await stored).to.eql(['k', 'new'])
  },

  async 'ignoreFetchAbort returns a cancelled load, and never stores it'({ open }) {
    const cache = open({ ignoreFetchAbort: true })
    const loader = held()
    const fetching = cache.fetch('k', loader)
    await loader.started
    await cache.delete('k')
    loader.finish('late')
    expect([await fetching, await cache.has('k')]).to.eql(['late', false])
  },

  async 'staleFetchTimeout returns the old value from a slow load'(context) {
    const cache = await withStale(context, { staleFetchTimeout: 5 })
    expect(await cache.fetch('k', held())).to.equal('old')
  },

  async 'close rejects a load, and another instance takes it over'({ open }) {
    const [a, b] = [open(), open()]
    const loader = held()
    const first = rejects(a.fetch('k', loader), 'ERR_CACHE_CLOSED')
    const second = b.fetch('k', () => 'second')
    await loader.started
    await Promise.all([a.close(), first])
    expect(await second).to.equal('second')
  },

  async 'memoize keys by function and arguments'({ open }) {
    const cache = open()
    let calls = 0
    const pair = cache.memoize(async (a, b) => sleep(1, [a, b, ++calls]))
    const twice = cache.memoize((a) => [a, a])
    const byId = cache.memoize((user) => user.name, { key: (user) => user.id, ttl: HOUR })
    const [first, same] = await Promise.all([pair(1, { x: 1, y: 2 }), pair(1, { x: 1, y: 2 })])
    expect(same).to.eql(first)
    expect(await pair('1')).to.eql(['1', undefined, 2])
    expect(await twice('1')).to.eql(['1', '1'])
    expect([await byId({ id: 7, name: 'a' }), await byId({ id: 7, name: 'b' })]).to.eql(['a', 'a'])
    await rejects(pair(new Map()), 'ERR_CACHE_INVALID_KEY', /key option/)
  },

  async 'memoize keeps bound functions apart, with no warning'({ open }) {
    const [users, orders] = [new Table('user'), new Table('order')]
    const findUser = open().memoize(users.findById.bind(users))
    const findOrder = open().memoize(orders.findById.bind(orders))
    for (let i = 0; i < 2; i++)
      expect([await findUser(7), await findOrder(7)]).to.eql(['user 7', 'order 7'])
    expect([users.queries, orders.queries]).to.eql([1, 1])
  },

  async 'memoize keeps look-alikes apart, and asks once for a key'({ open, warnings }) {
    const cache = open()
    const makers = [(table) => (id) => table.findById(id), (table) => table.findById.bind(table)]
    for (const make of makers) {
      const tables = ['user', 'order', 'item'].map((name) => new Table(name))
      const finders = tables.map((table, i) => (i < 2 ? cache : open()).memoize(make(table)))
      for (let i = 0; i < 2; i++)
        expect(await Promise.all(finders.map((find) => find(7)))).to.eql([
          'user 7',
          'order 7',
          'item 7',
        ])
      expect(tables.map((table) => table.queries)).to.eql([1, 1, 1])
      expect((await warnings()).map(({ code }) => code)).to.eql(['HIVECACHE_MEMOIZE_KEY'])
    }
  },

  async 'memoize shares the results of one function that is wrapped twice'({ open }) {
    const table = new Table('user')
    const find = (id) => table.findById(id)
    const cache = open()
    for (const each of [cache, cache, open()])
      expect(await each.memoize(find)(7)).to.equal('user 7')
    expect(table.queries).to.equal(1)
  },

  async 'treats noDeleteOnStaleGet as lru-cache does'(context) {
    const cache = await withStale(context)
    for (const fetchMethod of [undefined, failing, () => undefined]) {
      for (const noDeleteOnStaleGet of [true, false]) {
        const oracle = new LRUCache({ max: 9, ttl: HOUR, fetchMethod })
        const left = []
        for (const each of [oracle, cache]) {
          await each.set('k', 'old', { ttl: HOUR, start: performance.now() - 2 * HOUR })
          const args = each === cache ? [fetchMethod] : []
          await each.fetch('k', ...args, { noDeleteOnStaleGet }).catch(() => {})
          left.push(await each.peek('k', { allowStale: true }))
        }
        expect(left[1], `${fetchMethod} ${noDeleteOnStaleGet}`).to.equal(left[0])
      }
    }
  },

  async 'memo uses memoMethod'({ open }) {
    let calls = 0
    const cache = open({ memoMethod: (key) => key + ++calls })
    expect([await cache.memo('k'), await cache.memo('k')]).to.eql(['k1', 'k1'])
    await rejects(open().memo('k'), 'ERR_CACHE_INVALID_OPTION', /memoMethod/)
  },

  async "runs a loader in its own caller's async context"({ open }) {
    const [cache, storage] = [open(), new AsyncLocalStorage()]
    const as = (user, key) => storage.run(user, () => cache.fetch(key, () => storage.getStore()))
    expect(await Promise.all([as('first', 'a'), as('second', 'b')])).to.eql(['first', 'second'])
  },

  async 'is cancelled by a tag that its loader has given'({ open }) {
    const cache = open()
    const loader = held()
    const outcome = rejects(cache.fetch('k', loader), 'ERR_CACHE_ABORTED')
    const { options, signal } = await loader.started
    options.tags = ['given']
    await Promise.all([cache.deleteByTag('given'), outcome])
    expect(signal.aborted).to.equal(true)
  },

  async 'returns a value whose TTL has run out, and never serves it again'({ open }) {
    const cache = open()
    expect(await cache.fetch('k', (key, old, { options }) => (options.ttl = -5))).to.equal(-5)
    expect(await cache.get('k')).to.equal(undefined)
  },

  async 'memoize computes from the arguments as they were at the call'({ open }) {
    const pageOf = open().memoize(({ page }) => page)
    const query = {}
    expect(await Promise.all([1, 2].map((page) => pageOf(Object.assign(query, { page }))))).to.eql([
      1, 2,
    ])
  },
}
