/** A real reader at full speed, against an owner that does one kind of change at full speed. */
import { expect } from 'chai'
import { useStage } from '../support/stage.js'

const KEYS = 8

/** Each runs in the owner, for one step. `mayMiss` says whether it ever takes the reader's keys away. */
const CHANGES = {
  'overwrites in place': {
    step: (cache, s, n) => cache.set(n % 8, s.valueFor(1e6 + 12 * n)),
  },
  'overwrites of changing size, which make it compact': {
    step: (cache, s, n) => cache.set(n % 8, s.valueFor(1e6 + n + Math.floor(n / 8))),
  },
  'deletions, whose memory other keys take': {
    mayMiss: true,
    step: async (cache, s, n) => {
      await cache.delete(n % 8)
      await cache.set(`other ${n % 50}`, 'x'.repeat(n % 9000))
      await cache.set((n + 4) % 8, s.valueFor(n))
    },
  },
  'neighbours that come and go in a crowded index': {
    step: async (cache, s, n) => {
      await cache.set(`other ${n}`, n)
      await cache.delete(`other ${n - 3}`)
    },
  },
  'an index that grows, splits and shrinks': {
    step: (cache, s, n) =>
      n % 50 === 49
        ? cache.deleteMany(s.range(49_000, (i) => `other ${i}`))
        : cache.setMany(s.range(1000, (i) => [`other ${(n % 50) * 1000 + i}`, i])),
    steps: 150,
  },
  clear: {
    mayMiss: true,
    step: (cache, s, n) => (n % 20 === 0 ? cache.clear() : cache.set(n % 8, s.valueFor(n))),
  },
}

describe('a reader that races the owner', function () {
  this.timeout(120_000)
  const stage = useStage()

  async function open() {
    const { primary, workers } = await stage.cluster(1)
    const caches = await Promise.all(
      [primary, ...workers].map((a) => a.cache({ failsafe: 'reject' })),
    )
    for (const { actor } of caches) {
      await actor.run(async (s) => {
        const { idOf, valueFor } = await s.import('./checked-values.js')
        Object.assign(s, { idOf: (value) => idOf(value, 300), valueFor: (id) => valueFor(id, 300) })
      })
    }
    await caches[0].use(
      (cache, s, count) => cache.setMany(s.range(count, (i) => [i, s.valueFor(i)])),
      KEYS,
    )
    return caches
  }

  /** Resolves to the counts of what `read(cache, s, n)` gave while the owner made its steps. */
  async function race(owner, reader, { step, steps = 30_000 }, read) {
    await reader.use((cache, s, read) => {
      const readOne = (0, eval)(read)
      s.racing = true
      s.race = (async () => {
        const counts = {}
        for (let n = 0; s.racing; n++) {
          const kind = await readOne(cache, s, n).catch(({ code }) => code)
          counts[kind] = (counts[kind] ?? 0) + 1
        }
        return counts
      })()
    }, String(read))
    await owner.use(
      async (cache, s, step, steps) => {
        const change = (0, eval)(step)
        for (let n = 0; n < steps; n++) {
          await change(cache, s, n)
          // The reads that fall back on the owner need its event loop.
          if (n % 4 === 0) await new Promise(setImmediate)
        }
      },
      String(step),
      steps,
    )
    return reader.use((_, s) => ((s.racing = false), s.race))
  }

  const readKey = async (cache, s, n) => {
    const id = s.idOf(await cache.get(n % 8))
    return id === undefined ? 'miss' : id === 'torn' ? id : 'whole'
  }

  for (const [name, change] of Object.entries(CHANGES)) {
    it(`gets no torn value and no false miss through ${name}`, async () => {
      const [owner, reader] = await open()
      const counts = await race(owner, reader, change, readKey)
      expect(Object.keys(counts)).to.have.members(change.mayMiss ? ['whole', 'miss'] : ['whole'])
      expect((await reader.stats()).client.nearHits).to.be.above(100)
    })
  }

  it('gets torn values without its second look at the versions', async () => {
    const [owner, reader] = await open()
    await reader.use(async (_, s) => {
      const { StoreReader } = await s.import('../../dist/esm/worker/memory/store-reader.js')
      Object.assign(StoreReader.prototype, { isIntact: () => true, isCurrent: () => false })
    })
    // How soon one comes is up to the scheduler.
    let counts
    do counts = await race(owner, reader, CHANGES['overwrites in place'], readKey)
    while (!counts.torn && !counts.ERR_CACHE_DECODE)
    expect(counts).to.include.any.keys('torn', 'ERR_CACHE_DECODE')
  })

  it('never sees a part of a batch', async () => {
    const [owner, reader] = await open()
    const step = (cache, s, n) => cache.setMany(s.range(30, (i) => [`k${i}`, n]))
    await owner.use(step, 0)
    const counts = await race(owner, reader, { step }, async (cache, s, n) => {
      const [first, last] =
        n % 2 ? await cache.getMany(['k0', 'k29']) : [await cache.get('k0'), await cache.get('k29')]
      return (n % 2 ? first === last : first <= last) ? 'whole' : 'in part'
    })
    expect(counts).to.have.all.keys('whole')
    expect((await reader.stats()).client.nearHits).to.be.above(100)
  })
})
