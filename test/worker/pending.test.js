import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import { KeyvStore } from 'hivecache/keyv'
import { LayeredCache } from 'hivecache/layers'
import { useStage } from '../support/stage.js'
import { gate, range, rejects } from '../support/tools.js'

const SMALL_HEAP = { execArgv: ['--max-old-space-size=64', '--expose-gc'] }

let made = 0
const local = () => new SharedCache({ mode: 'local', namespace: `pending ${++made}` })

describe('the limit on pending work', () => {
  const stage = useStage()

  it('is one for all links, and for both builds', async () => {
    const [actor] = await Promise.all([
      stage.process(SMALL_HEAP),
      stage.daemon('a'),
      stage.daemon('b'),
    ])
    const codes = await actor.run(async (s) => {
      const patient = { timeout: 20_000, connectTimeout: 20_000 }
      const a = await s.SharedCache.open({ name: 'a', ...patient })
      const b = await s.require('hivecache').SharedCache.open({ name: 'b', ...patient })
      const flood = Promise.allSettled(s.range(20_000, () => a.set('k', 1)))
      const during = await b.set('k', 1).catch(({ code, outcome }) => `${code} ${outcome}`)
      await flood
      return [during, await b.set('k', 1)]
    })
    expect(codes).to.eql(['ERR_CACHE_OVERLOADED not-sent', true])
  })

  it('counts a write that a layer holds after its timeout, until the layer drops it', async () => {
    const actor = await stage.process(SMALL_HEAP)
    const result = await actor.run(async (s) => {
      const { LayeredCache } = await s.import('hivecache/layers')
      let held = []
      const layer = { get() {}, set: () => held && new Promise((resolve) => held.push(resolve)) }
      const cache = new LayeredCache([layer], { timeout: 5 }).on('failure', () => {})
      const set = (key) => cache.set(key, 'x'.repeat(400_000)).catch((error) => error.cause.code)
      const causes = new Set()
      for (let i = 0; i < 20; i++) causes.add(await set(i))
      const taken = held.length
      held = undefined
      await s.until(async () => (globalThis.gc(), (await set(Math.random())) === undefined))
      return { causes: [...causes], taken }
    })
    expect(result.causes).to.eql(['ERR_CACHE_TIMEOUT', 'ERR_CACHE_OVERLOADED'])
    expect(result.taken).to.be.below(10)
  })

  it('does not time out a long queue that a layer is answering in order', async () => {
    const actor = await stage.process()
    const outcomes = await actor.run(async (s) => {
      const { LayeredCache } = await s.import('hivecache/layers')
      const queue = []
      const layer = { get() {}, set: () => new Promise((resolve) => queue.push(resolve)) }
      const cache = new LayeredCache([layer], { timeout: 200 })
      const calls = Promise.allSettled(s.range(400, (i) => cache.set(i, i)))
      for (let i = 0; i < 100; i++) await s.sleep(5).then(() => queue.shift()())
      for (const answer of queue) answer()
      return [...new Set((await calls).map(({ status }) => status))]
    })
    expect(outcomes).to.eql(['fulfilled'])
  })

  it('still times out a long queue of reads, and goes on without that layer', async () => {
    const queue = []
    const slow = { get: () => new Promise((resolve) => queue.push(resolve)), set() {} }
    const cache = new LayeredCache([slow], { timeout: 100 }).on('failure', () => {})
    const answering = setInterval(() => queue.shift()?.(), 10)
    await Promise.all(range(700, (i) => cache.get(i))).finally(() => clearInterval(answering))
    expect(queue.length).to.be.above(600)
  })

  it('gives no waiter an overtaken value when there is no room to store it', async () => {
    const shared = local()
    const [a, b] = range(2, () => new LayeredCache([shared]))
    const load = () => {
      const [started, result] = [gate(), gate()]
      return { started, result, loader: () => (started.open(), result) }
    }
    const [old, fresh] = range(2, load)
    const first = a.getOrSet('k', old.loader)
    await old.started
    await b.delete('k')
    const second = b.getOrSet('k', fresh.loader)
    await fresh.started
    const waiter = a.getOrSet('k', () => 'new')
    await new Promise(setImmediate)
    // The fault: other work fills the limit just as the first loader returns.
    const pending = globalThis[Symbol.for('hivecache.pending')]
    pending.charged += 2 ** 40
    old.result.open('old')
    await first.finally(() => (pending.charged -= 2 ** 40))
    fresh.result.open('new')
    expect(await Promise.all([second, waiter])).to.eql(['new', 'new'])
  })

  it('refuses the listings for which the owner has no cursor, and loses none', async () => {
    const cache = local()
    const outcomes = async () => {
      const results = await Promise.allSettled(range(300, () => cache.keys()))
      return [...new Set(results.map(({ value, reason }) => reason?.code ?? value.length))]
    }
    await cache.set(0, 0)
    expect(await outcomes()).to.eql([1])
    await cache.setMany(range(2100, (i) => [i, i]))
    expect(await outcomes()).to.eql([2100, 'ERR_CACHE_OVERLOADED'])
  })

  it('refuses a batch whose keys take over 256 MiB', async () => {
    const cache = local()
    const layered = new LayeredCache([cache])
    for (const keys of [
      Array(257).fill('k'.repeat(2 ** 20)),
      Array(129).fill('ж'.repeat(2 ** 20)),
    ]) {
      for (const each of [cache, layered]) {
        await rejects(each.getMany(keys), 'ERR_CACHE_LIMIT', /268435456 bytes/)
        await rejects(each.deleteMany(keys), 'ERR_CACHE_LIMIT', /268435456 bytes/)
      }
    }
  })
})

describe('a namespace that the owner had no room for', () => {
  const stage = useStage()

  it('opens with its settings and listeners once there is room', async () => {
    const { primary, workers } = await stage.cluster(1)
    await primary.run((s) => {
      s.caches = s.range(10_000, (i) => new s.SharedCache({ namespace: `${i}` }))
    })
    const cache = await workers[0].cache({ namespace: 'more', max: 2 }, { open: false })
    await cache.use((cache, s) => void cache.on('evict', s.gate('evicted').open))
    await rejects(cache.set('a', 1), 'ERR_CACHE_LIMIT')
    await rejects(cache.set('a', 1), 'ERR_CACHE_LIMIT')
    await primary.run((s) => s.caches[0].destroy())
    expect(await cache.setMany({ a: 1, b: 2, c: 3 })).to.equal(3)
    expect(await (await workers[0].cache({ namespace: 'more' })).keys()).to.eql(['c', 'b'])
    expect(await workers[0].run((s) => s.gate('evicted'))).to.equal('a')
  })
})

describe('an argument that is changed after the call', () => {
  it("does not change an update's options", async () => {
    const cache = local()
    const options = { ttl: 60_000, tags: ['a'] }
    const updating = cache.update('k', () => 1, options)
    options.ttl = 0
    options.tags.push('b')
    await updating
    const { ttl, tags } = await cache.info('k')
    expect([ttl > 0, tags]).to.eql([true, ['a']])
  })

  it('does not change the query that compute gets', async () => {
    const cache = new LayeredCache([new Map()], { key: (q) => q.user.id, compute: (q) => q })
    const query = { user: { id: 1 } }
    const first = cache.get(query)
    query.user.id = 2
    const second = cache.getMany([query])
    expect(await first).to.eql({ user: { id: 1 } })
    expect((await second)[0]).to.equal(query)
  })

  it("does not change a layered cache's layers", async () => {
    const [maps, layers] = [[new Map(), new Map()], [0]]
    const cache = new LayeredCache(maps, { layers })
    layers[0] = 1
    await cache.set('k', 1, { ttl: 60_000 })
    expect(maps.map((map) => map.size)).to.eql([1, 0])
  })

  it("does not change the later pages of Keyv's batch, or the store's options", async () => {
    const options = { mode: 'local', namespace: `pending ${++made}` }
    const store = new KeyvStore(options)
    const entries = range(3000, (i) => ({ key: `${i}`, value: 'old' }))
    const setting = store.setMany(entries)
    entries.pop().value = 'new'
    options.namespace = 'another'
    await setting
    await store.disconnect()
    expect(await store.get('2999')).to.equal('old')
  })
})
