/** A real owner under loads that could exhaust its memory or its stack, or hold up its other clients. */
import { statSync } from 'node:fs'
import { expect } from 'chai'
import { useStage } from '../support/stage.js'
import { range } from '../support/tools.js'

const MiB = 2 ** 20
const DAEMON = { name: 'test', autostart: false, failsafe: 'reject' }
const RESIDENT = '../../scripts/bench/resident.js'

const fill = (cache, count) =>
  cache.use(async (cache, s, count) => {
    for (let from = 0; from < count; from += 10_000)
      await cache.setMany(s.range(10_000, (i) => [`key:${from + i}`, i]))
  }, count)

describe('an owner', function () {
  this.timeout(180_000)
  const stage = useStage()
  const client = async (options) => (await stage.process()).cache({ ...DAEMON, ...options })

  it('keeps within one and a half times maxSize while eight writers replace counters', async () => {
    const maxSize = 32 * MiB
    const daemon = await stage.daemon()
    const writers = await Promise.all(range(8, () => client({ maxSize })))
    await fill(writers[0], 400_000)
    const file = await daemon.run(
      async (s, path) => (await s.import(path)).memoryFiles()[0],
      RESIDENT,
    )
    let peak = 0
    const watch = setInterval(() => {
      peak = Math.max(peak, 512 * statSync(file.replace('self', daemon.pid)).blocks)
    }, 1)
    const write = async (cache) => {
      for (let i = 0; i < 20; i++) await cache.set(`${process.pid} ${i}`, 'x'.repeat(1e6))
    }
    await Promise.all(writers.map((each) => each.use(write))).finally(() => clearInterval(watch))
    expect(peak).to.be.within(0.8 * maxSize, 1.5 * maxSize)
  })

  it('with a heap of 32 MB holds 400,000 entries with four tags each', async () => {
    await stage.daemon('test', {}, { execArgv: ['--max-old-space-size=32'] })
    const cache = await client({ max: 1e6 })
    await cache.use(async (cache, s) => {
      const tagsOf = (i) => ['all', `shop ${i % 100}`, `user ${i >> 1}`, `order ${i}`]
      for (let from = 0; from < 400_000; from += 2000)
        await Promise.all(s.range(2000, (i) => cache.set(from + i, i, { tags: tagsOf(from + i) })))
    })
    const tags = ['order 7', 'user 3', 'shop 1', 'all']
    expect(await Promise.all(tags.map((tag) => cache.deleteByTag(tag)))).to.eql([
      1, 1, 4000, 395_998,
    ])
  })

  it('with a small heap refuses the loads of a flooder, and still takes those of others', async () => {
    await stage.daemon('test', {}, { execArgv: ['--max-old-space-size=64'] })
    const [flooder, other] = await Promise.all(range(2, () => client({ loadTimeout: 120_000 })))
    const flood = async (cache, s) => {
      const codes = new Set()
      const released = new Promise((resolve) => (s.release = resolve))
      const load = (i) => cache.getOrSet(String(i).padEnd(20_000), () => released.then(() => 1))
      s.calls = s.range(5000, (i) => load(i).catch(({ code }) => codes.add(code)))
      await cache.size()
      await s.until(() => codes.size > 0)
      return [...codes]
    }
    expect(await flooder.use(flood)).to.eql(['ERR_CACHE_OVERLOADED'])
    const loadOne = (cache) => cache.getOrSet(process.pid, () => 'loaded')
    expect(await other.use(loadOne)).to.equal('loaded')
    await flooder.use((_, s) => (s.release(), Promise.all(s.calls).then(() => {})))
    expect(await flooder.use(loadOne)).to.equal('loaded')
  })

  it("answers a client's write before its many prefix deletions have ended", async () => {
    await stage.daemon()
    const cache = await client({ max: 1e6 })
    await fill(cache, 300_000)
    const first = await cache.use(async (cache, s) => {
      const other = await s.SharedCache.open({ name: 'test', namespace: 'other', timeout: 20_000 })
      const deletions = s.range(200, (i) => cache.deleteByPrefix(`no ${i}`).then(() => 'deletion'))
      return Promise.race([...deletions, other.set('k', 1).then(() => 'write')])
    })
    expect(first).to.equal('write')
  })

  it('serves others while it makes room for a large value, and keeps the order of calls', async () => {
    await stage.daemon()
    const [cache, other] = await Promise.all(range(2, () => client({ maxSize: 32 * MiB })))
    await fill(cache, 400_000)
    await other.use((cache, s) => {
      s.sizes = new Set()
      s.watching = (async () => {
        while (!s.isOver) s.sizes.add(await cache.size())
      })()
    })
    const results = await cache.use((cache) =>
      Promise.all([cache.set('k', 'x'.repeat(30e6)), cache.delete('k'), cache.has('k')]),
    )
    const sizes = await other.use(
      (_, s) => ((s.isOver = true), s.watching.then(() => s.sizes.size)),
    )
    expect([results, sizes > 4]).to.eql([[true, true, false], true])
  })

  it('stays whole when a runaway recursion writes to it at each level', async () => {
    const cache = await (await stage.process()).cache({ max: 1e6, ttl: 3_600_000 })
    const outcome = await cache.use(async (cache) => {
      // At the stack's end, a call may reject and leave no room to attach a handler.
      process.removeAllListeners('unhandledRejection').on('unhandledRejection', () => {})
      const writes = []
      let [count, overflows] = [0, 0]
      function write() {
        const key = `key ${count++}`
        const writing = cache.set(key, key.repeat(count % 9), { tags: [`tag ${count % 7}`] })
        writes.push([key, writing])
      }
      const RECURSIONS = [
        function down() {
          write()
          down()
        },
        function up() {
          try {
            up()
          } finally {
            write()
          }
        },
      ]
      // Each round meets the stack's end at another point of a write.
      for (let round = 0; round < 12; round++) {
        try {
          RECURSIONS[round % 2](...new Array(round * 5))
        } catch {
          overflows++
        }
      }
      const stored = await Promise.all(
        writes.map(([key, w]) =>
          w.then(
            () => key,
            () => {},
          ),
        ),
      )
      const before = (await cache.stats()).client.nearHits
      const entries = await cache.entries()
      for (const [key] of entries) await cache.get(key)
      const keys = new Set(entries.map(([key]) => key))
      return {
        overflows,
        lost: stored.filter((key) => key && !keys.has(key)).length,
        wrong: entries.filter(([key, value]) => value.replaceAll(key, '') !== '').length,
        farReads: entries.length - ((await cache.stats()).client.nearHits - before),
        miscounted: entries.length - (await cache.size()),
      }
    })
    expect(outcome).to.eql({ overflows: 12, lost: 0, wrong: 0, farReads: 0, miscounted: 0 })
  })
})
