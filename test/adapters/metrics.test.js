import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import { AggregatorRegistry } from 'prom-client'
import { useStage } from '../support/stage.js'
import { rejects } from '../support/tools.js'

describe('metrics', () => {
  const stage = useStage()
  const ODD = 'a"b\\c\nhivecache_up 9'
  const HITS = 'hivecache_hits_total{namespace="a\\"b\\\\c\\nhivecache_up 9"} 2\n'
  const text = async (s, options) => (await s.import('hivecache/metrics')).metricsText(options)

  async function busyCluster(options) {
    const { primary, workers } = await stage.cluster(2)
    const caches = await Promise.all(
      workers.map((worker) => worker.cache({ namespace: ODD, max: 5, near: false, ...options })),
    )
    await caches[0].set('k', 1)
    await Promise.all(caches.map((cache) => cache.get('k')))
    await (await workers[0].cache(options)).get('missing')
    return { primary, workers }
  }

  for (const options of [{}, { name: 'test' }]) {
    it(`are the same from every process of ${options.name ? 'a daemon' : 'a cluster'}, with labels escaped`, async () => {
      const { primary, workers } = await busyCluster(options)
      for (const actor of [primary, ...workers, await primary.thread()]) {
        const found = await actor.run(text, { ...options, timeout: 20_000 })
        expect(found)
          .to.include(HITS)
          .and.include('hivecache_misses_total{namespace="default"} 1\n')
        expect(found)
          .to.include('# TYPE hivecache_hits_total counter\n')
          .and.include('\nhivecache_up 1\n')
        expect([
          found.match(/^hivecache_entries/gm).length,
          found.match(/^hivecache_max_entries/gm).length,
        ]).to.eql([2, 1])
      }
    })
  }

  it("are counted once in prom-client's aggregate of the workers", async () => {
    const { workers } = await busyCluster()
    const collect = async (s) => {
      const { Registry } = s.require('prom-client')
      const { registerMetrics } = await s.import('hivecache/metrics')
      const [plain, open] = [new Registry(), new Registry(Registry.OPENMETRICS_CONTENT_TYPE)]
      const remove = registerMetrics(plain, s.caches[0])
      registerMetrics(open, s.caches[0])
      const found = [
        await plain.getMetricsAsJSON(),
        await plain.metrics(),
        await open.metrics(),
        await open.metrics(),
      ]
      remove()
      return [...found, plain.getMetricsAsArray()]
    }
    const all = await Promise.all(workers.map((worker) => worker.run(collect)))
    for (const exposed of all[0].slice(1, 4)) expect(exposed).to.include(HITS)
    expect(all[0][4]).to.eql([])
    expect(await AggregatorRegistry.aggregate(all.map(([json]) => json)).metrics()).to.include(HITS)
  })

  it('do not take a closed cache for an owner that is down', async () => {
    const cache = await (await stage.process()).cache()
    await cache.close()
    const scrape = async (cache, s) => (await s.import('hivecache/metrics')).metricsText(cache)
    await rejects(cache.use(scrape), 'ERR_CACHE_CLOSED')
  })

  it('say that the owner is down, and publish the failure', async () => {
    const { primary, workers } = await busyCluster()
    await workers[0].run((s) =>
      s
        .require('diagnostics_channel')
        .subscribe('hivecache:failure', (m) => s.gate('failure').open([m.mode, m.error.code])),
    )
    await primary.pause()
    expect(await workers[0].run(text, { timeout: 20 }))
      .to.include('\nhivecache_up 0\n')
      .and.not.include('namespace=')
    expect(await workers[0].run((s) => s.gate('failure'))).to.eql(['cluster', 'ERR_CACHE_TIMEOUT'])
  })
})

describe('diagnostics_channel', () => {
  it('has each operation, with its result or its error, while someone subscribes', async () => {
    const cache = new SharedCache({ namespace: 'diagnostics' })
    const messages = []
    const listener = (message) => messages.push(message)
    subscribe('hivecache:operation', listener)
    await cache.set('k', 'text')
    await cache.getMany(['k'])
    const error = await rejects(cache.incr('k'))
    unsubscribe('hivecache:operation', listener)
    await cache.get('k')
    expect(
      messages.map(({ operation, key, result, error }) => [operation, key, result ?? error]),
    ).to.eql([
      ['set', 'k', true],
      ['getMany', undefined, ['text']],
      ['incr', 'k', error],
    ])
    expect(messages[0]).to.include({ namespace: 'diagnostics', mode: 'local' })
    expect(messages[0].duration).to.be.above(0)
  })
})
