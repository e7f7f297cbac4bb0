import { readdirSync, rmSync } from 'node:fs'
import { expect } from 'chai'
import { useStage } from '../support/stage.js'
import { range, until } from '../support/tools.js'

const HOUR = 3_600_000

describe('a near copy', () => {
  const stage = useStage()
  const logs = () => readdirSync(stage.runtime).filter((file) => file.endsWith('.changes'))
  const nearHits = async (cache) => (await cache.stats()).client.nearHits

  /** Reads until a read is served from a copy. */
  async function warm(cache, key = 'k') {
    const before = await nearHits(cache)
    await until(async () => (await cache.get(key), (await nearHits(cache)) > before))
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
    it(`goes with every kind of change by the ${side}`, async () => {
      const caches = await pair({ max: 3, maxEntrySize: 500 })
      for (const [name, [change, after]] of Object.entries(CHANGES)) {
        await caches[side].clear()
        await caches[side].set('k', 1, { tags: ['t'] })
        await warm(caches.reader)
        await caches[side].use(change)
        expect(await caches.reader.get('k'), name).to.equal(after)
      }
    })
  }

  it('is read again once for callers that come together, who still see their own writes', async () => {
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

  it("is not read once for several after its own process's write, so the order stays exact", async () => {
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

  it('expires no later than its entry', async () => {
    const { reader, writer } = await pair()
    await writer.set('k', 1, { ttl: HOUR })
    await warm(reader)
    await stage.advance(HOUR)
    expect(await reader.get('k')).to.equal(undefined)
  })

  it('is current after its process was stopped for many laps of the ring', async () => {
    const { reader, writer, owner } = await pair()
    await writer.set('k', 'old')
    await warm(reader)
    await reader.actor.pause()
    await writer.set('k', 'new')
    // Each change of the settings is one record.
    await owner.use(async (cache) => {
      for (let i = 1; i < 70_000; i++) await cache.configure({ max: 10 + (i % 2) })
    })
    const reading = reader.get('k')
    reader.actor.signal('SIGCONT')
    expect(await reading).to.equal('new')
    await warm(reader)
  })

  for (const removed of [false, true]) {
    it(`is not served by a blocked reader after a new owner's write${removed ? ', with the log removed' : ''}`, async () => {
      const daemon = await stage.daemon()
      const options = { name: 'test', autostart: false }
      const reader = await (await stage.process()).cache(options)
      await reader.set('k', 'old')
      await warm(reader)
      const [blocked, go] = [stage.file('blocked'), stage.file('go')]
      const reading = reader.use(
        (cache, s, blocked, go) => {
          s.require('fs').writeFileSync(blocked, '')
          while (!s.require('fs').existsSync(go)) s.block(5)
          return cache.get('k')
        },
        blocked,
        go,
      )
      await until(() => readdirSync(stage.directory).includes('blocked'))
      await daemon.kill()
      if (removed) rmSync(stage.runtime, { recursive: true })
      await (await (await stage.daemon()).cache(options)).set('k', 'new')
      stage.file('go', '')
      expect(await reading).to.be.oneOf(['new', undefined])
    })
  }

  it('is not trusted once the log cannot be written', async () => {
    const { reader, writer, owner } = await pair()
    await writer.set('k', 'old')
    await warm(reader)
    await owner.use((cache, s) => {
      const full = () => {
        throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' })
      }
      Object.assign(s.require('fs'), { writeSync: full, ftruncateSync: full })
      s.require('module').syncBuiltinESMExports()
    })
    await writer.set('k', 'new')
    expect([await reader.get('k'), await reader.get('k')]).to.eql(['new', 'new'])
    await writer.set('k', 'newer')
    expect(await reader.get('k')).to.equal('newer')
  })

  it('stays right while the directory is emptied, and comes back', async () => {
    const { reader, writer } = await pair()
    for (const value of range(3)) {
      await writer.set('k', value)
      expect(await reader.get('k')).to.equal(value)
      await until(async () => (await warm(reader), logs().length > 0))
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

  it('needs no log while no client takes copies', async () => {
    const { reader, writer } = await pair({ near: false })
    await writer.set('k', 1)
    for (let i = 0; i < 3; i++) await reader.get('k')
    expect([await nearHits(reader), logs()]).to.eql([0, []])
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

  it('is bounded in count', async () => {
    const { reader } = await pair({ near: { max: 10 } })
    await reader.use(async (cache, s) => {
      await cache.setMany(s.range(100, (i) => [i, i]))
      for (const key of s.range(100)) await cache.get(key)
      await Promise.all(s.range(100, (key) => cache.get(key)))
    })
    expect(await nearHits(reader)).to.be.within(1, 10)
  })

  it('makes way for keys that have become hot, though all the old ones were', async () => {
    const { reader } = await pair({ near: { max: 10 } })
    await reader.setMany(range(30, (i) => [i, i]))
    const mostHits = async (cache, s, from) => {
      let [most, before] = [0, (await cache.stats()).client.nearHits]
      // Admission is by lot. It takes about a hundred passes.
      for (let pass = 0; pass < 3000 && most < 10; pass++) {
        for (let i = 0; i < 10; i++) await cache.get(from + i)
        const { nearHits } = (await cache.stats()).client
        ;[most, before] = [Math.max(most, nearHits - before), nearHits]
      }
      return most
    }
    for (const from of [0, 10, 20]) expect(await reader.use(mostHits, from)).to.equal(10)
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

  it('rests while another process outdates it faster than it is read, and comes back', async () => {
    const { reader, writer } = await pair()
    const hitsAfter = async (writing) => {
      const value = (await writer.incr('n')) * Number(writing)
      if (writing) await writer.setMany(range(2000, (key) => [key, value]))
      return reader.use(async (cache, s, value) => {
        const before = (await cache.stats()).client.nearHits
        const values = await Promise.all(s.range(2000, (key) => cache.get(key)))
        if (value) s.require('assert').deepStrictEqual([...new Set(values)], [value])
        return (await cache.stats()).client.nearHits - before
      }, value)
    }
    await hitsAfter(true)
    expect(await hitsAfter(false)).to.equal(2000)
    for (let i = 0; i < 5; i++) await hitsAfter(true)
    expect([await hitsAfter(false), await hitsAfter(false)]).to.eql([0, 0])
    await stage.advance(60_001)
    await hitsAfter(false)
    await hitsAfter(false)
    expect(await hitsAfter(false)).to.equal(2000)
  })

  it('is right for callers that share a read, though their serializer evicts it', async () => {
    const { reader, writer } = await pair({ near: { max: 2 } })
    await writer.use(async (_, s) => {
      s.json = await s.SharedCache.open({ serializer: JSON, timeout: 20_000 })
      await s.json.set('k', [1])
    })
    await reader.use(async (cache, s) => {
      let next = 0
      const parse = (text) => {
        if (s.parses++ > 0) s.range(500, () => cache.get(next++))
        return JSON.parse(text)
      }
      const serializer = { stringify: JSON.stringify, parse }
      s.json = await s.SharedCache.open({ serializer, timeout: 20_000 })
      await s.json.get('k')
    })
    await writer.use((_, s) => s.json.set('k', [2]))
    const values = await reader.use((_, s) => {
      s.parses = 0
      return Promise.all(s.range(4, () => s.json.get('k')))
    })
    expect(values).to.eql(range(4, () => [2]))
  })

  it('is refilled by its own process with a value of a third of the budget', async () => {
    const { reader } = await pair({ near: { maxSize: 300_000 } })
    const large = (n) => ({ n, text: 'x'.repeat(100_000) })
    await reader.set('k', large(0))
    await reader.use(async (cache) => {
      for (let i = 0; i < 50; i++) await cache.get('k')
    })
    const before = await nearHits(reader)
    await reader.set('k', large(1))
    expect([(await reader.get('k')).n, await nearHits(reader)]).to.eql([1, before + 1])
  })

  it('is bounded in memory, over all namespaces', async () => {
    const { workers } = await stage.cluster(1, { execArgv: ['--expose-gc'] })
    const used = () => workers[0].run(() => (globalThis.gc(), process.memoryUsage().heapUsed))
    const before = await used()
    await workers[0].run(async (s) => {
      for (const namespace of s.range(10, String)) {
        const cache = (s.caches[namespace] = new s.SharedCache({ namespace, timeout: 20_000 }))
        const keys = s.range(1000)
        await cache.setMany(keys.map((key) => [key, { text: 'x'.repeat(10_000) }]))
        for (let i = 0; i < 3; i++) await Promise.all(keys.map((key) => cache.get(key)))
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
