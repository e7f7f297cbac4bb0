import { expect } from 'chai'
import fc from 'fast-check'
import { SharedCache } from 'hivecache'
import { Ghosts } from '../../../dist/esm/primary/store/policies/ghosts.js'
import { startIn } from '../../support/hand-over.js'
import { useStage } from '../../support/stage.js'
import { range } from '../../support/tools.js'

const S3 = { policy: 's3-fifo', max: 100 }

/** In an actor: makes 50 keys hot. */
async function warmUp(cache, s) {
  for (const key of s.range(50, (i) => `hot ${i}`)) {
    await cache.set(key, 1)
    for (let i = 0; i < 2; i++) await cache.get(key)
  }
}

/** In an actor: a crawler reads 1,000 keys once each. Resolves to the count of hot keys that are left. */
async function crawl(cache, s, from = 0) {
  for (const key of s.range(1000, (i) => from + i))
    (await cache.get(key)) ?? (await cache.set(key, 1))
  return (await cache.keys()).filter((key) => typeof key === 'string').length
}

describe("the policy 's3-fifo'", () => {
  const stage = useStage()
  const inWorker = async (options) => (await stage.cluster(1)).workers[0].cache(options)

  for (const [bound, options] of Object.entries({
    max: S3,
    maxSize: { policy: 's3-fifo', maxSize: 10_000 },
    'max, through the socket': { ...S3, near: false },
  })) {
    it(`keeps hot keys through a crawl, under ${bound}`, async () => {
      const cache = await inWorker(options)
      await cache.use(warmUp)
      expect(await cache.use(crawl)).to.equal(50)
      expect(await cache.size()).to.be.within(95, 105)
    })
  }

  it('can be switched on and off while live, and outlasts a clear', async () => {
    const cache = await inWorker({ max: 100 })
    const survivors = async (from) => (await cache.use(warmUp), cache.use(crawl, from))
    expect([(await cache.configure()).policy, await survivors(0)]).to.eql(['lru', 0])
    const keys = await cache.keys()
    await cache.configure({ policy: 's3-fifo' })
    expect(await cache.keys()).to.eql(keys)
    await cache.clear()
    expect(await survivors(1000)).to.equal(50)
    await cache.configure({ policy: 'lru' })
    expect(await cache.use(crawl, 2000)).to.equal(0)
  })

  const DAEMON = { name: 'test', autostart: false }
  const RESTARTS = {
    snapshot: async () => {
      const options = { snapshot: stage.file('snapshot') }
      const old = await stage.daemon('test', options)
      return () => old.run((s) => s.server.close()).then(() => stage.daemon('test', options))
    },
    'hand-over': async () => {
      await startIn(await stage.process(), { name: 'test' })
      return async () => startIn(await stage.process(), { name: 'test', takeOver: 'restart' })
    },
  }
  for (const [way, start] of Object.entries(RESTARTS)) {
    it(`survives a ${way}, with its order and its hot keys`, async () => {
      const restart = await start()
      const client = await stage.process()
      const before = await client.cache({ ...DAEMON, ...S3 })
      await before.use(warmUp)
      await before.use(crawl)
      const keys = await before.keys()
      await before.close()
      await restart()
      const after = await client.cache(DAEMON)
      expect([(await after.configure()).policy, await after.keys()]).to.eql(['s3-fifo', keys])
      expect(await after.use(crawl, 1000)).to.equal(50)
    })
  }

  describe('in one process', () => {
    let count = 0
    const using = async (options, work) => {
      const cache = new SharedCache({ mode: 'local', namespace: `s3 ${count++}`, ...options })
      await work(cache).finally(() => cache.destroy())
    }

    it('lists the main queue before the small one, and pops what it would evict', () =>
      using({ ...S3, max: 3 }, async (cache) => {
        await cache.setMany({ a: 'a', b: 'b', c: 'c' })
        await cache.getMany(['a', 'a'])
        await cache.set('d', 'd')
        expect(await cache.keys()).to.eql(['a', 'd', 'c'])
        // b was evicted a moment ago, so it returns straight to the main queue.
        await cache.set('b', 'b')
        expect(await cache.keys()).to.eql(['b', 'a', 'd'])
        expect(await cache.pop()).to.equal('d')
      }))

    it('keeps its queues apart while the table is packed', () =>
      using({ ...S3, max: 20_000 }, async (cache) => {
        await cache.setMany(range(20_000, (i) => [i, i]))
        await cache.getMany([19_000, 19_000])
        await cache.configure({ max: 1500 })
        await cache.setMany(range(5000, (i) => [`new ${i}`, i]))
        const fresh = range(1499, (i) => `new ${4999 - i}`)
        expect(await cache.keys()).to.eql([19_000, ...fresh])
      }))

    it('keeps its bounds, its values and each new entry through any calls', async () => {
      const key = fc.nat(30)
      const call = fc.oneof(
        {
          weight: 5,
          arbitrary: fc.tuple(fc.constant('set'), key, fc.integer({ min: 1, max: 60 })),
        },
        { weight: 5, arbitrary: fc.tuple(fc.constantFrom('get', 'get', 'delete', 'touch'), key) },
        fc.tuple(fc.constantFrom('pop', 'expire', 'switch')),
      )
      const run = (max, calls) =>
        using({ ...S3, max, maxSize: 100 }, async (cache) => {
          const sizes = new Map()
          for (const [name, key, size] of calls) {
            if (name === 'set') {
              await cache.set(key, sizes.set(key, size).get(key), { size })
              expect(await cache.peek(key)).to.equal(size)
            } else if (name === 'expire') {
              await cache.set('old', 1, { size: 1, ttl: 1, start: performance.now() - 5 })
              expect(await cache.get('old')).to.equal(undefined)
            } else if (name === 'switch') {
              for (const policy of ['lru', 's3-fifo']) await cache.configure({ policy })
            } else {
              await cache[name](key)
            }
            const entries = await cache.entries()
            const total = entries.reduce((sum, [, value]) => sum + value, 0)
            expect([await cache.size(), await cache.calculatedSize()]).to.eql([
              entries.length,
              total,
            ])
            expect(entries.length <= max && total <= 100).to.equal(true)
            for (const [key, value] of entries) expect(value).to.equal(sizes.get(key))
          }
        })
      const calls = fc.array(call, { minLength: 100, maxLength: 200 })
      await fc.assert(fc.asyncProperty(fc.integer({ min: 1, max: 20 }), calls, run), {
        numRuns: 60,
      })
    })

    it('evicts even if every entry is hot', () =>
      using({ ...S3, max: 5000 }, async (cache) => {
        const keys = range(5000)
        await cache.setMany(keys.map((key) => [key, key]))
        await cache.getMany([...keys, ...keys, ...keys])
        await cache.set('new', 1)
        expect([await cache.size(), await cache.has('new')]).to.eql([5000, true])
      }))
  })

  it('remembers only the latest ghosts, and each once', () => {
    const ghosts = new Ghosts()
    for (const hash of range(300)) ghosts.add(hash, 100)
    const remembered = () => range(300).filter((hash) => ghosts.take(hash, 100))
    expect([remembered(), remembered()]).to.eql([range(100, (i) => 200 + i), []])
  })
})
