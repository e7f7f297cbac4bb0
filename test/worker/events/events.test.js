import { expect } from 'chai'
import { useStage } from '../../support/stage.js'
import { until } from '../../support/tools.js'

describe('events among real processes', () => {
  const stage = useStage()

  const listen = (cache, s) => {
    s.log = []
    for (const event of ['set', 'delete', 'missed', 'connect', 'disconnect']) {
      cache.on(event, (first) => s.log.push([event, first?.code ?? first]))
    }
    return cache.size()
  }
  const logOf = (cache) => cache.use((cache, s) => cache.size().then(() => s.log))

  it("run where they were asked for, for any process's changes", async () => {
    const { primary, workers } = await stage.cluster(2)
    const [owner, listener, writer] = await Promise.all([primary, ...workers].map((a) => a.cache()))
    await Promise.all([owner.use(listen), listener.use(listen)])
    await listener.use(async (_, s) => {
      s.disposed = []
      await s.SharedCache.open({ dispose: (...args) => s.disposed.push(args), timeout: 20_000 })
    })
    await writer.set('k', { n: 1 })
    await owner.delete('k')
    const expected = [
      ['set', 'k'],
      ['delete', 'k'],
    ]
    expect([await logOf(owner), await logOf(listener)]).to.eql([expected, expected])
    expect(await listener.use((_, s) => s.disposed)).to.eql([[{ n: 1 }, 'k', 'delete']])
  })

  it('do not pile up for a stopped subscriber, which is told how many it missed', async () => {
    const { workers } = await stage.cluster(2, { execArgv: ['--max-old-space-size=128'] })
    const [listener, writer] = await Promise.all(workers.map((worker) => worker.cache({ max: 1 })))
    await listener.use(listen)
    await listener.actor.pause()
    await writer.use(async (cache) => {
      for (let i = 0; i < 3000; i++) await cache.set(i, 'x'.repeat(100_000))
    })
    listener.actor.signal('SIGCONT')
    const log = await until(
      async () => (await logOf(listener)).at(-1)?.[0] === 'missed' && logOf(listener),
    )
    expect(log.length).to.be.below(300)
    expect(log.length - 1 + log.at(-1)[1]).to.equal(3000)
  })

  it('go on with a new owner, after a word that some may be missing', async () => {
    const daemon = await stage.daemon()
    const cache = await (await stage.process()).cache({ name: 'test', autostart: false })
    await cache.use(listen)
    await daemon.kill()
    await stage.daemon()
    await cache.set('k', 1)
    expect(await logOf(cache)).to.eql([
      ['disconnect', 'ERR_CACHE_UNAVAILABLE'],
      ['missed', undefined],
      ['connect', undefined],
      ['set', 'k'],
    ])
  })
})
