import { once } from 'node:events'
import { expect } from 'chai'
import { greeting, rawSocket, request } from '../support/raw.js'
import { useStage } from '../support/stage.js'
import { range, rejects, sleep, until } from '../support/tools.js'

const MiB = 2 ** 20
const CAPPED = { execArgv: ['--max-old-space-size=96', '--expose-gc'] }
const memoryOf = (actor) =>
  actor.run(() => {
    for (let i = 0; i < 2; i++) globalThis.gc()
    const { heapUsed, external } = process.memoryUsage()
    const stores = globalThis[Symbol.for('hivecache.host')]?.owner.memory.arena.bytes ?? 0
    return heapUsed + external + stores
  })

describe('under a capped heap', function () {
  this.timeout(120_000)
  const stage = useStage()

  it('memory levels off with only maxSize, through 50 MB and a million empty values', async () => {
    const { primary, workers } = await stage.cluster(1, CAPPED)
    const cache = await workers[0].cache({ maxSize: 5e6 })
    const before = await Promise.all([primary, ...workers].map(memoryOf))
    await cache.use(async (cache, s) => {
      for (let i = 0; i < 500; i++) await cache.set(i, 'x'.repeat(100_000)).then(() => cache.get(i))
      for (let i = 0; i < 100; i++) await cache.setMany(s.range(10_000, (j) => [`${i} ${j}`, '']))
    })
    expect(await cache.calculatedSize()).to.be.within(4.9e6, 5e6)
    const after = await Promise.all([primary, ...workers].map(memoryOf))
    expect([after[0] - before[0], after[1] - before[1]]).to.satisfy(
      ([owner, worker]) => owner < 15e6 && worker < 20 * MiB,
    )
  })

  it('for await pages through a million entries that the client could not hold', async () => {
    const primary = await stage.process()
    const own = await primary.cache({ max: 1e6 })
    await own.use(async (cache, s) => {
      for (let i = 0; i < 100; i++)
        await cache.setMany(s.range(10_000, (j) => [i * 10_000 + j, 'x'.repeat(150)]))
    })
    const cache = await (await primary.fork({ NODE_OPTIONS: '--max-old-space-size=64' })).cache()
    const sum = await cache.use(async (cache) => {
      let sum = 0
      for await (const [key] of cache) sum += key
      return sum
    })
    expect(sum).to.equal((1e6 * (1e6 - 1)) / 2)
  })

  it('a client that floods is refused quickly, and every call settles', async () => {
    const { workers } = await stage.cluster(2, CAPPED)
    const [flooder, other] = await Promise.all(
      workers.map((worker) => worker.cache({ max: 100, failsafe: 'reject' })),
    )
    const flooding = flooder.use(async (cache) => {
      const counts = {}
      const count = (name) => (counts[name] = (counts[name] ?? 0) + 1)
      const [stored, refused] = [
        () => count('stored'),
        ({ code, outcome }) => count(`${code} ${outcome}`),
      ]
      for (const [calls, length] of [
        [120_000, 1],
        [3000, 100_000],
      ]) {
        for (let i = 0; i < calls; i++) {
          cache.set(i, Buffer.alloc(length)).then(stored, refused)
          if (i % 1000 === 0) await null
        }
        while (
          await cache.size().then(
            () => false,
            () => true,
          )
        )
          await new Promise(setImmediate)
      }
      return counts
    })
    for (const i of range(50)) expect(await other.incr('n').then(() => i)).to.equal(i)
    const counts = await flooding
    expect(counts).to.have.all.keys('stored', 'ERR_CACHE_OVERLOADED not-sent')
    expect(counts.stored + counts['ERR_CACHE_OVERLOADED not-sent']).to.equal(123_000)
  })

  it('a client that stops reading costs the owner a few megabytes, and loses nothing', async () => {
    const { primary, workers } = await stage.cluster(1, CAPPED)
    const cache = await workers[0].cache({ failsafe: 'reject' })
    await cache.set('large', 'x'.repeat(MiB))
    const before = await memoryOf(primary)
    const socket = await rawSocket(stage)
    socket.write(Buffer.concat([greeting(), ...range(500, (i) => request('get', i + 1, 'large'))]))
    await until(async () => (await cache.stats()).hits > 2)
    await sleep(200)
    expect((await cache.stats()).hits).to.be.below(20)
    expect((await memoryOf(primary)) - before).to.be.below(16 * MiB)
    let bytes = 0
    socket.on('data', (chunk) => (bytes += chunk.length) > 500 * MiB && socket.destroy())
    await once(socket.ref(), 'close')
  })

  it('calls to a stopped owner do not pile up', async () => {
    const { primary, workers } = await stage.cluster(1, CAPPED)
    const cache = await workers[0].cache()
    await primary.pause()
    await cache.use(async (_, s) => {
      const hasty = new s.SharedCache({ timeout: 5 })
      for (let i = 0; i < 100; i++)
        await Promise.all(s.range(50, (j) => hasty.set(j, Buffer.alloc(100_000))))
    })
    expect(await memoryOf(workers[0])).to.be.below(40 * MiB)
  })

  it('nor do fetches, short-lived instances, or settings for a stopped client', async () => {
    const { primary, workers } = await stage.cluster(1, CAPPED)
    const [own, cache] = [await primary.cache(), await workers[0].cache()]
    await workers[0].pause()
    await own.use(async (cache) => {
      for (let i = 1; i < 600_000; i++)
        await cache.configure({ ttl: i, max: i, maxSize: i, maxEntrySize: i })
    })
    expect(await memoryOf(primary)).to.be.below(56 * MiB)
    workers[0].signal('SIGCONT')
    await cache.size()
    await primary.pause()
    const before = await memoryOf(workers[0])
    await cache.use(async (_, s) => {
      const once = async (key) => {
        const hasty = new s.SharedCache({ namespace: `${key}`, timeout: 2 })
        await hasty.fetch(key, () => 1).finally(() => hasty.close())
      }
      for (let i = 0; i < 40; i++) await Promise.all(s.range(1000, once))
    })
    expect((await memoryOf(workers[0])) - before).to.be.below(24 * MiB)
  })

  it("bounds get one warning if they cannot fit the container's memory, and none for the heap", async () => {
    const owner = await stage.process(CAPPED)
    await owner.run((_, bytes) => void (process.constrainedMemory = () => bytes), 1024 * MiB)
    await owner.cache({ maxSize: 700 * MiB })
    expect(await owner.warnings()).to.eql([])
    for (const namespace of 'abcd') await owner.cache({ namespace, maxSize: 60 * MiB })
    expect((await owner.warnings()).map(({ code }) => code)).to.eql(['HIVECACHE_HEAP'])
  })
})

describe('limits', function () {
  this.timeout(120_000)
  const stage = useStage()

  it('an owner refuses its 10,001st namespace, until one is destroyed', async () => {
    const { primary, workers } = await stage.cluster(1)
    await primary.run(
      (s) => void (s.caches = s.range(10_000, (i) => new s.SharedCache({ namespace: `${i}` }))),
    )
    await rejects(primary.cache({ namespace: 'more' }), 'ERR_CACHE_LIMIT', /10000 namespaces/)
    await rejects(workers[0].cache({ namespace: 'more' }), 'ERR_CACHE_LIMIT')
    await primary.run((s) => s.caches[0].destroy())
    expect(await (await workers[0].cache({ namespace: 'more' })).set('k', 1)).to.equal(true)
  })

  it('large values that are on their way together do not mix', async () => {
    const { workers } = await stage.cluster(2)
    const caches = await Promise.all(workers.map((worker) => worker.cache({ near: false })))
    const wrongReads = (cache, s, seed) => {
      const random = s.seeded(seed)
      const lane = async (key) => {
        let wrong = 0
        for (let i = 0; i < 25; i++) {
          const value = `${key} ${i};`.repeat(random.int(300_000))
          const [, read] = await Promise.all([cache.set(key, value), cache.get(key)])
          if (read !== value) wrong++
        }
        return wrong
      }
      return Promise.all(s.range(4, (i) => lane(`${seed} ${i}`)))
    }
    const wrong = await Promise.all(caches.map((cache, i) => cache.use(wrongReads, i)))
    expect(wrong.flat()).to.eql(range(8, () => 0))
  })

  it('a larger maxEntrySize lets a value past 64 MiB, and a dump may be larger than any frame', async () => {
    const { workers } = await stage.cluster(1)
    const cache = await workers[0].cache({ maxEntrySize: 80 * MiB, maxSize: 800 * MiB })
    const lengths = await cache.use(async (cache) => {
      for (let i = 0; i < 8; i++) await cache.set(i, 'x'.repeat(70 * 2 ** 20))
      return (await cache.dump()).map(([, { value }]) => value.length)
    })
    expect(lengths).to.eql(range(8, () => 70 * MiB))
  })
})
