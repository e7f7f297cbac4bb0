import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import sinon from 'sinon'
import { useStage } from '../../support/stage.js'
import { range, rejects, seeded } from '../../support/tools.js'

const HOUR = 3_600_000
const storeOf = ({ namespace }) =>
  globalThis[Symbol.for('hivecache.host')].owner.namespaces.get(namespace).store

describe('the store', () => {
  let cache
  const open = (options) => (cache = new SharedCache({ namespace: 'store', ...options }))
  afterEach(() => cache.destroy().finally(() => sinon.restore()))

  const fill = async (count, options) => {
    for (let from = 0; from < count; from += 50_000)
      await cache.setMany(
        range(50_000, (i) => [`k${from + i}`, i]),
        options,
      )
  }

  const JOBS = {
    purge: () => cache.purgeStale(),
    shrink: () => cache.configure({ max: 1 }),
    prefix: () => cache.deleteByPrefix('k'),
    tag: () => cache.deleteByTag('t'),
  }
  for (const [name, job] of Object.entries(JOBS)) {
    it(`lets the event loop turn during a long ${name}, and then gives the memory back`, async () => {
      open()
      await fill(300_000, { ttl: HOUR, start: performance.now() - 2 * HOUR, tags: ['t'] })
      const working = job()
      await new Promise(setImmediate)
      expect(storeOf(cache).table.size).to.be.above(1)
      await working
      expect(await cache.size()).to.be.at.most(1)
      expect(storeOf(cache).table.extent).to.be.at.most(2)
    })
  }

  it('forgets a tag with its last entry, however that goes', async () => {
    open({ max: 10 })
    for (const i of range(1000)) await cache.set(i, i, { tags: [`own ${i}`, `pair ${i >> 1}`] })
    expect(storeOf(cache).table.tags.size).to.equal(15)
    await cache.deleteMany(range(5, (i) => 990 + i))
    await cache.setMany(range(5, (i) => [995 + i, 0]))
    expect(storeOf(cache).table.tags.size).to.equal(0)
  })

  it('purges each entry at its own deadline with ttlAutopurge', async () => {
    const clock = sinon.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] })
    const random = seeded(2)
    const deadlines = new Map()
    open({ ttlAutopurge: true })
    for (let step = 0; step < 3000; step++) {
      const [key, ttl] = [random.int(60), 5 + 10 * random.int(30)]
      if (random() < 0.2) await cache.delete(key).then(() => deadlines.delete(key))
      else await cache.set(key, 1, { ttl }).then(() => deadlines.set(key, performance.now() + ttl))
      clock.tick(10)
      await new Promise(setImmediate)
      expect(await cache.size()).to.equal(
        [...deadlines.values()].filter((time) => time > performance.now()).length,
      )
    }
  })

  it('takes a TTL longer than any timer', async () => {
    const warning = sinon.spy(process, 'emitWarning')
    await open({ ttlAutopurge: true }).set('k', 1, { ttl: 2 ** 40 })
    await new Promise((resolve) => setTimeout(resolve, 10))
    expect([await cache.get('k'), warning.args]).to.eql([1, []])
  })

  it("takes objects as keys, by identity, in mode 'local'", async () => {
    const key = {}
    await open({ mode: 'local' }).set(key, 1)
    expect([await cache.get(key), await cache.get({}), (await cache.keys())[0] === key]).to.eql([
      1,
      undefined,
      true,
    ])
  })

  it('keeps a value by reference with clone: false, if it need not measure it', async () => {
    const value = { run() {} }
    await rejects(open({ clone: false }).set('k', value), 'ERR_CACHE_INVALID_VALUE', /max alone/)
    await cache.configure({ max: 5 })
    await cache.set('k', value)
    expect(await cache.get('k')).to.equal(value)
  })
})

describe('pruning', () => {
  const stage = useStage()

  async function prunesOver(task, start) {
    const owner = await stage.process({ env: { TZ: 'America/New_York' } })
    await owner.run(async (s, start) => {
      s.timers = s
        .require('sinon')
        .useFakeTimers({ now: new Date(start), toFake: ['setTimeout', 'clearTimeout', 'Date'] })
      const { Store } = await s.import('../../dist/esm/primary/store/store.js')
      s.purges = s.require('sinon').spy(Store.prototype, 'purgeStale')
    }, start)
    const counts = await owner.run(task)
    expect([owner.child.output, await owner.warnings()]).to.eql([{ stdout: '', stderr: '' }, []])
    return counts
  }

  it('goes on after the owner was blocked across three ticks, with no burst and no noise', async () => {
    const counts = await prunesOver(async (s) => {
      new s.SharedCache({ prune: '*/10 * * * * *' })
      await s.timers.tickAsync(25_000)
      const before = s.purges.callCount
      s.timers.jump(31_000)
      await s.timers.tickAsync(1000)
      const after = s.purges.callCount
      await s.timers.tickAsync(30_000)
      return [before, after - before, s.purges.callCount - after]
    }, '2026-01-01T00:00:00Z')
    expect(counts).to.be.deep.oneOf([
      [2, 0, 3],
      [2, 1, 3],
    ])
  })

  for (const [change, start] of Object.entries({
    spring: '2026-03-08T04:30:00Z',
    autumn: '2026-11-01T03:30:00Z',
  })) {
    it(`goes on across the change of the clocks in ${change}`, async () => {
      const counts = await prunesOver(async (s) => {
        new s.SharedCache({ prune: '0 * * * *' })
        const counts = []
        for (let hour = 0; hour < 6; hour++) {
          s.purges.resetHistory()
          await s.timers.tickAsync(3_600_000)
          counts.push(s.purges.callCount)
        }
        return counts
      }, start)
      // An hour that the clock repeats may be pruned only once.
      expect(counts.join('')).to.match(/^1+0?1+$/)
    })
  }
})
