import { expect } from 'chai'
import { useStage } from '../../support/stage.js'
import { range, rejects, sleep, until } from '../../support/tools.js'

describe('fetch among real processes', () => {
  const stage = useStage()

  async function caches(count, options) {
    const { primary, workers } = await stage.cluster(count)
    return Promise.all([...workers, primary].map((actor) => actor.cache(options)))
  }

  /** Resolves once the owner has the request. The loader ends when the gate `result` is opened. */
  async function startFetch(cache, options) {
    await cache.use((cache, s, options) => {
      const loader = (key, old, { signal }) => {
        s.loads = (s.loads ?? 0) + 1
        signal.onabort = () => s.gate('aborted').open(signal.reason.code)
        s.gate('started').open()
        return s.gate('result')
      }
      s.fetching = cache.fetch('k', loader, options)
      s.fetching.catch(() => {})
      return cache.size()
    }, options)
    return {
      result: () => cache.use((_, s) => s.fetching),
      at: (name) => cache.use((_, s, name) => s.gate(name), name),
      finish: (value) => cache.use((_, s, value) => s.gate('result').open(value), value),
      loads: () => cache.use((_, s) => s.loads ?? 0),
    }
  }

  it('runs one loader for each key, however many race', async () => {
    const all = await caches(3)
    const race = (cache, s) =>
      Promise.all(
        s.range(1000, (i) => cache.fetch(i % 200, (key) => cache.incr('loads').then(() => key))),
      )
    const results = await Promise.all(all.map((cache) => cache.use(race)))
    expect(results).to.eql(range(4, () => range(1000, (i) => i % 200)))
    expect(await all[0].get('loads')).to.equal(200)
  })

  it('does not time out on a slow loader, and its waiters do not poll', async () => {
    const [a, b, owner] = await caches(2, { timeout: 3000, failsafe: 'reject' })
    const [leader, waiter] = [await startFetch(a), await startFetch(b)]
    const operations = () =>
      owner.use(
        () => globalThis[Symbol.for('hivecache.host')].owner.overview().namespaces[0].operations,
      )
    const before = await operations()
    await sleep(4500)
    expect(await operations()).to.equal(before)
    await leader.finish('slow')
    expect([await leader.result(), await waiter.result(), await waiter.loads()]).to.eql([
      'slow',
      'slow',
      0,
    ])
  })

  it('hands over at once when the leader dies', async () => {
    const [a, b, c] = await caches(3, { loadTimeout: 3_600_000 })
    const [, heir, waiter] = [await startFetch(a), await startFetch(b), await startFetch(c)]
    await a.actor.kill()
    await heir.at('started')
    await heir.finish('second')
    expect([await waiter.result(), await waiter.loads()]).to.eql(['second', 0])
  })

  it('hands over after loadTimeout when the leader is stopped, and drops its late result', async () => {
    const [a, b] = await caches(2)
    const leader = await startFetch(a, { loadTimeout: 1000 })
    const heir = await startFetch(b)
    await a.actor.pause()
    await heir.finish('second')
    expect(await heir.result()).to.equal('second')
    void leader.finish('late')
    a.actor.signal('SIGCONT')
    await leader.result().catch(() => {})
    expect([await a.get('k'), await b.get('k')]).to.eql(['second', 'second'])
  })

  it("gives a loader's error to the other processes, and does not cache it", async () => {
    const [a, b] = await caches(2)
    const [, waiter] = [await startFetch(a), await startFetch(b)]
    await a.use((_, s) =>
      s.gate('result').fail(Object.assign(new RangeError('gone'), { code: 404 })),
    )
    expect(await rejects(waiter.result())).to.include({
      name: 'RangeError',
      message: 'gone',
      code: 404,
    })
    expect(await b.use((cache) => cache.fetch('k', () => 'again'))).to.equal('again')
  })

  it("leaves its key empty when another process's delete cancels it", async () => {
    const [a, owner] = await caches(1)
    const leader = await startFetch(a)
    await owner.delete('k')
    expect(await leader.at('aborted')).to.equal('ERR_CACHE_ABORTED')
    await leader.finish('old')
    expect(await a.has('k')).to.equal(false)
  })

  for (const [write, args] of Object.entries({ delete: ['k'], set: ['k', 'new'], clear: [] })) {
    it(`is cancelled by another process's ${write}, and a new fetch does not join it`, async () => {
      const [a, b, owner] = await caches(2)
      const [leader, waiter] = [await startFetch(a), await startFetch(b)]
      await owner[write](...args)
      expect(await leader.at('aborted')).to.equal('ERR_CACHE_ABORTED')
      await rejects(waiter.result(), 'ERR_CACHE_ABORTED')
      expect(await a.use((cache) => cache.fetch('k', () => 'new'))).to.equal('new')
      await leader.finish('old')
      expect(await a.get('k')).to.equal('new')
    })
  }

  it('never stores a result that crosses a delete on its way', async () => {
    const [a, b, owner] = await caches(2)
    const leader = await startFetch(a)
    await leader.at('started')
    await a.actor.pause()
    void leader.finish('old')
    await b.delete('k')
    a.actor.signal('SIGCONT')
    await leader.result().catch(() => {})
    await a.size()
    expect(await owner.has('k')).to.equal(false)
  })

  it('refreshes ahead once for the whole cluster', async () => {
    const all = await caches(3, { ttl: 3_600_000, refreshAhead: 1_800_000 })
    await all[0].set('k', 'old')
    await stage.advance(2_000_000)
    const fetches = []
    for (const cache of all) fetches.push(await startFetch(cache))
    for (const fetch of fetches) expect(await fetch.result()).to.equal('old')
    await fetches[0].finish('new')
    await until(async () => (await all[2].get('k')) === 'new')
    expect(await Promise.all(fetches.map((fetch) => fetch.loads()))).to.eql([1, 0, 0, 0])
  })

  it('answers when the owner dies in mid-load, and gives its successor nothing', async () => {
    const daemon = await stage.daemon()
    const open = async (options) =>
      (await stage.process()).cache({ name: 'test', autostart: false, ...options })
    const [a, b, c] = await Promise.all([open(), open(), open({ failsafe: 'reject' })])
    const [leader, waiter, strict] = [await startFetch(a), await startFetch(b), await startFetch(c)]
    await daemon.kill()
    await rejects(strict.result(), 'ERR_CACHE_UNAVAILABLE')
    await stage.daemon()
    await Promise.all([leader.finish('first'), waiter.finish('own')])
    expect([await leader.result(), await waiter.result(), await a.size()]).to.eql([
      'first',
      'own',
      0,
    ])
  })
})
