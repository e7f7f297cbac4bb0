import { readdirSync, rmSync } from 'node:fs'
import { expect } from 'chai'
import { useStage } from '../../support/stage.js'
import { range, rejects, until } from '../../support/tools.js'

const HOUR = 3_600_000

describe('a near read', () => {
  const stage = useStage()
  const nearHits = async (cache) => (await cache.stats()).client.nearHits

  /** Reads the key in the caller's process, often enough to give it a near copy if its value can have one. */
  async function warm(cache, key = 'k') {
    const before = await nearHits(cache)
    await until(async () => (await cache.get(key), (await nearHits(cache)) > before + 2))
  }

  async function pair(options) {
    const { primary, workers } = await stage.cluster(2)
    const [reader, writer, owner] = await Promise.all(
      [...workers, primary].map((a) => a.cache(options)),
    )
    return { reader, writer, owner }
  }

  const CHANGES = {
    set: [(cache) => cache.set('k', 2), 2],
    setMany: [(cache) => cache.setMany({ k: 2 }), 2],
    incr: [(cache) => cache.incr('k'), 2],
    update: [(cache) => cache.update('k', (old) => old + 1), 2],
    fetch: [(cache) => cache.fetch('k', () => 2, { forceRefresh: true }), 2],
    load: [(cache) => cache.load([['k', { value: 2 }]]), 2],
    delete: [(cache) => cache.delete('k')],
    deleteMany: [(cache) => cache.deleteMany(['k'])],
    take: [(cache) => cache.take('k')],
    pop: [(cache) => cache.pop()],
    clear: [(cache) => cache.clear()],
    prefix: [(cache) => cache.deleteByPrefix('k')],
    tag: [(cache) => cache.deleteByTag('t')],
    eviction: [(cache) => cache.setMany({ x: 1, y: 2, z: 3 })],
    'a value too large': [(cache) => cache.set('k', 'x'.repeat(500))],
    'a shorter TTL': [(cache, s) => cache.touch('k', 1).then(() => s.sleep(5))],
    destroy: [(cache, s) => new s.SharedCache({ timeout: 20_000 }).destroy()],
  }

  for (const side of ['writer', 'owner']) {
    it(`sees every kind of change by the ${side}, with a near copy or without`, async () => {
      const caches = await pair({ max: 3, maxEntrySize: 500 })
      for (const [name, [change, after]] of Object.entries(CHANGES)) {
        // A long string gets a near copy, and a number does not.
        for (const before of name === 'incr' || name === 'update' ? [1] : [1, 'x'.repeat(300)]) {
          await caches[side].clear()
          await caches[side].set('k', before, { tags: ['t'] })
          await warm(caches.reader)
          await warm(caches.owner)
          await caches[side].use(change)
          expect([await caches.reader.get('k'), await caches.owner.get('k')], name).to.eql([
            after,
            after,
          ])
        }
      }
    })
  }

  it("keeps its place among its own process's writes, and gives each caller a value of its own", async () => {
    const { reader, writer } = await pair()
    await writer.set('k', { n: 1 })
    await warm(reader)
    await writer.set('k', { n: 2 })
    const { hits } = await reader.stats()
    const [values, distinct] = await reader.use(async (cache, s) => {
      const three = () => s.range(3, () => cache.get('k'))
      const values = await Promise.all([...three(), cache.set('k', { n: 3 }), ...three()])
      return [values.map((value) => value.n), new Set(values).size]
    })
    expect([values, distinct, (await reader.stats()).hits - hits]).to.eql([
      [2, 2, 2, undefined, 3, 3, 3],
      7,
      6,
    ])
  })

  it("leaves the order exact after its own process's bulk deletion", async () => {
    const { reader } = await pair({ max: 2 })
    await reader.setMany({ a: 1, b: 2 })
    for (const key of 'ab') await warm(reader, key)
    await reader.deleteByTag('nothing')
    await reader.use((cache) => Promise.all([...'aba'].map((key) => cache.get(key))))
    expect(await reader.keys()).to.eql(['a', 'b'])
  })

  it('gives an expired value to one of the callers that come together, and none after a purge', async () => {
    const { reader, writer } = await pair({ allowStale: true })
    await writer.setMany({ k: 1, kept: 1 }, { ttl: HOUR })
    for (const key of ['k', 'kept']) await warm(reader, key)
    await writer.touch('kept')
    await stage.advance(HOUR + 1)
    const [twice, purged] = await reader.use(async (cache) => {
      const keep = { noDeleteOnStaleGet: true }
      return [
        await Promise.all([cache.get('k'), cache.get('k')]),
        await Promise.all([cache.get('kept', keep), cache.purgeStale(), cache.get('kept', keep)]),
      ]
    })
    expect([twice, purged]).to.eql([
      [1, undefined],
      [1, true, undefined],
    ])
  })

  it('misses once the entry has expired', async () => {
    const { reader, writer } = await pair()
    await writer.set('k', 1, { ttl: HOUR })
    await warm(reader)
    await stage.advance(HOUR)
    expect(await reader.get('k')).to.equal(undefined)
  })

  it('finds no entry that a long deletion has yet to reach', async () => {
    const { reader, owner } = await pair()
    await owner.use(async (cache, s) => {
      for (let i = 0; i < 4; i++) await cache.setMany(s.range(50_000, (j) => [`k${i} ${j}`, 1]))
      await cache.set('k', 'x'.repeat(300))
    })
    await warm(reader)
    // The owner stops for good after the deletion's first slice.
    void owner.use((cache, s) => {
      void cache.deleteByPrefix('k')
      s.require('fs').writeFileSync(`${process.env.HIVECACHE_DIR}/deleting`, '')
      s.block(Infinity)
    })
    await until(() => readdirSync(stage.runtime).includes('deleting'))
    const hasty = await reader.actor.cache({ timeout: 20, failsafe: 'reject' }, { open: false })
    await rejects(hasty.get('k'), 'ERR_CACHE_TIMEOUT')
  })

  const ENDS = {
    'was killed': (daemon) => daemon.kill(),
    'was killed, and the directory removed': (daemon) =>
      daemon.kill().then(() => stage.emptyRuntime()),
    'closed, in a process that lives on': (daemon) => daemon.run((s) => s.server.close()),
  }
  for (const [how, end] of Object.entries(ENDS)) {
    it(`is not made by a blocked reader after a new owner's write, when the old one ${how}`, async () => {
      const daemon = await stage.daemon()
      const options = { name: 'test', autostart: false }
      const reader = await (await stage.process()).cache(options)
      await reader.set('k', 'old'.repeat(100))
      await warm(reader)
      const { unblock } = await stage.blockBeforeGet(reader, 'k')
      await end(daemon)
      await (await (await stage.daemon()).cache(options)).set('k', 'new')
      expect(await unblock()).to.be.oneOf(['new', undefined])
    })
  }

  it('goes on, and stays right, while the directory is emptied', async () => {
    const { reader, writer } = await pair()
    for (const value of range(3)) {
      await writer.set('k', value)
      expect(await reader.get('k')).to.equal(value)
      await warm(reader)
      for (const file of readdirSync(stage.runtime))
        rmSync(`${stage.runtime}/${file}`, { force: true })
    }
  })

  it('keeps its key from eviction, and counts in the stats of all, unasked', async () => {
    const { reader, writer } = await pair({ max: 2 })
    await writer.set('k', 1)
    await warm(reader)
    await writer.set('cold', 1)
    const { hits } = await writer.stats()
    await reader.get('k')
    await until(async () => (await writer.stats()).hits === hits + 1)
    await writer.set('new', 1)
    expect(await writer.keys()).to.eql(['new', 'k'])
  })

  it('comes back for a key that is read in every turn of the event loop, after a write', async () => {
    const { reader } = await pair()
    await reader.use(async (cache, s) => {
      const reads = [cache.set('k', 1)]
      let written = false
      void reads[0].then(() => (written = true))
      for (; !written; await new Promise(setImmediate)) reads.push(cache.get('k'))
      for (let i = 0; i < 100; i++, await new Promise(setImmediate)) reads.push(cache.get('k'))
      s.require('assert').deepStrictEqual(new Set(await Promise.all(reads)), new Set([true, 1]))
    })
    expect(await nearHits(reader)).to.equal(100)
  })

  it("falls back on the owner for the other build's layers too", async () => {
    const { reader } = await pair()
    const values = await reader.use(async (cache, s) => {
      const layered = new (s.require('hivecache/layers').LayeredCache)([cache], { timeout: 20_000 })
      await cache.set('b', 2)
      void cache.set('a', 1)
      return layered.getMany(['a', 'b'])
    })
    expect(values).to.eql([1, 2])
  })

  it('is one shared object with clone: false under the key NaN', async () => {
    const { reader, writer } = await pair({ clone: false })
    await writer.use((c) => c.set(NaN, { n: 1 }))
    await writer.set('k', { n: 2 })
    await warm(reader)
    const outcome = await reader.use(async (c) => {
      const first = await c.get(NaN)
      return [first, first === (await c.get(NaN))]
    })
    expect(outcome).to.eql([{ n: 1 }, true])
  })

  it('is one shared object with clone: false', async () => {
    const { reader, writer } = await pair({ clone: false })
    await writer.set('k', { n: 1 })
    await warm(reader)
    expect(await reader.use(async (c) => (await c.get('k')) === (await c.get('k')))).to.equal(true)
  })

  it('serves the hits of fetch', async () => {
    const { reader } = await pair()
    await reader.use(async (cache) => {
      for (let i = 0; i < 10; i++) await cache.fetch('k', () => 1)
    })
    expect(await nearHits(reader)).to.be.at.least(8)
  })

  /** With `clone: false`, a key has a near copy if two reads give one object. */
  const countCopies = async (cache, s, keys) => {
    const first = await Promise.all(keys.map((key) => cache.get(key)))
    const second = await Promise.all(keys.map((key) => cache.get(key)))
    return first.filter((value, i) => value === second[i]).length
  }

  it('keeps a bounded count of near copies', async () => {
    const { reader } = await pair({ clone: false, near: { max: 10 } })
    await reader.setMany(range(100, (i) => [i, [i]]))
    expect(await reader.use(countCopies, range(100))).to.be.within(1, 10)
  })

  it('makes copies of keys that have become hot, though all the old ones were', async () => {
    const { reader } = await pair({ clone: false, near: { max: 10 } })
    await reader.setMany(range(30, (i) => [i, [i]]))
    for (const from of [0, 10, 20]) {
      // Admission is by lot. It takes about a hundred passes.
      let [most, passes] = [0, 0]
      while (most < 10 && passes++ < 3000)
        most = await reader.use(
          countCopies,
          range(10, (i) => from + i),
        )
      expect(most).to.equal(10)
    }
  })

  for (const near of [true, { max: 6 }])
    it(`leaves the order exact among calls that are not awaited, with near: ${JSON.stringify(near)}`, async () => {
      const { reader } = await pair({ max: 12, near })
      await reader.use(async (cache, s) => {
        const { deepStrictEqual } = s.require('assert')
        const model = new (s.require('lru-cache').LRUCache)({ max: 12 })
        const random = s.seeded(7)
        const kinds = ['get', 'get', 'get', 'get', 'get', 'set', 'set', 'peek', 'has']
        for (let batch = 0; batch < 400; batch++) {
          // The set that may evict is awaited: until it is applied, a hit can still serve its victim.
          const [key, value] = [random.int(16), batch]
          await cache.set(key, value)
          model.set(key, value)
          const present = [...model.keys()]
          const calls = s.range(batch % 50 ? 30 : 3000, () => {
            const kind = random() < 0.02 ? 'getMany' : random.pick(kinds)
            const key = random.pick(present)
            if (kind === 'getMany') return [cache.getMany([key]), [model.get(key)]]
            if (kind === 'set') return [cache.set(key, batch), !!model.set(key, batch)]
            return [cache[kind](key), model[kind](key)]
          })
          for (const [actual, expected] of calls) deepStrictEqual(await actual, expected)
          deepStrictEqual(await cache.keys(), [...model.keys()], `batch ${batch}`)
        }
      })
      expect(await nearHits(reader)).to.be.above(1000)
    })

  it('counts a hit after a stats() that was called before it', async () => {
    const { reader } = await pair()
    await reader.set('k', 1)
    await warm(reader)
    const { hits } = await reader.stats()
    const counts = await reader.use(async (cache) => {
      const step = async () => [cache.get('k'), await null, cache.has('k')]
      await step()
      const first = cache.stats()
      await step()
      await step()
      return [(await first).hits, (await cache.stats()).hits]
    })
    expect(counts).to.eql([hits + 1, hits + 3])
  })

  it('is the latest value while keys change shape and copies come and go', async () => {
    const { reader } = await pair()
    await reader.use(async (cache, s) => {
      const random = s.seeded(3)
      const items = (n) => s.range(random.int(7), (i) => [n + i, null, false, `${n}`][i % 4])
      const shapes = [
        (n) => ({ n, text: `text of ${n % 3}`, items: items(n) }),
        (n) => ({ other: { n }, same: 'length', items: items(n) }),
        (n) => ({ rows: s.range(random.int(3), (i) => ({ i, items: items(n) })) }),
        (n) => [{ n }, items(n), n],
        items,
        (n) => ({ n, at: new Date(n) }),
        String,
        () => undefined,
      ]
      const model = new Map()
      for (let n = 0; n < 6000; n++) {
        const key = random.int(1000)
        model.set(key, random.pick(shapes)(n))
        await cache.set(key, model.get(key))
        const keys = [key, key, ...s.range(6, () => random.int(1000))]
        const values = await Promise.all(keys.map((key) => cache.get(key)))
        s.require('assert').deepStrictEqual(
          values,
          keys.map((key) => model.get(key)),
        )
      }
    })
    expect(await nearHits(reader)).to.be.above(10_000)
  })

  it('is right though its serializer reads the cache, and so evicts near copies', async () => {
    const { reader } = await pair({ near: { max: 2 } })
    const values = await reader.use(async (_, s) => {
      const parse = (text) => {
        if (text.includes('outer')) s.range(200, (key) => json.get(key))
        return JSON.parse(text)
      }
      const serializer = { stringify: JSON.stringify, parse }
      const json = await s.SharedCache.open({ serializer, clone: false, timeout: 20_000 })
      await json.setMany(s.range(200, (key) => [key, ['inner']]))
      const values = []
      for (const n of s.range(100)) {
        await json.set('k', ['outer', n])
        values.push((await json.get('k'))[1], (await json.get('k'))[1])
      }
      return values
    })
    expect(values).to.eql(range(200, (i) => i >> 1))
  })

  it('keeps near copies bounded in memory, over all namespaces', async () => {
    const { workers } = await stage.cluster(1, { execArgv: ['--expose-gc'] })
    const used = () => workers[0].run(() => (globalThis.gc(), process.memoryUsage().heapUsed))
    const before = await used()
    await workers[0].run(async (s) => {
      for (const namespace of s.range(10, String)) {
        const cache = (s.caches[namespace] = new s.SharedCache({ namespace, timeout: 20_000 }))
        const keys = s.range(1000)
        await cache.setMany(keys.map((key) => [key, { text: 'x'.repeat(10_000) }]))
        for (let i = 0; i < 8; i++) await Promise.all(keys.map((key) => cache.get(key)))
      }
    })
    expect((await used()) - before).to.be.within(4 * 2 ** 20, 24 * 2 ** 20)
  })

  it('lets the event loop turn in an endless loop of hits', async () => {
    const { reader } = await pair()
    await reader.set('k', 1)
    await warm(reader)
    const hits = await reader.use(async (cache) => {
      let [running, count] = [true, 0]
      setTimeout(() => (running = false), 20)
      while (running) count += await cache.get('k')
      return count
    })
    expect(hits).to.be.above(0)
  })
})
