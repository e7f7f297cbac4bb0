/** Hosts swallow a store's errors, so an application that listens for nothing must get a warning. */
import { expect } from 'chai'
import { useStage } from '../support/stage.js'

/** Each makes its host use the adapter once, and swallows whatever the host does not. */
const HOSTS = {
  'Keyv 5': async (s, source) => {
    const { KeyvStore } = await s.import('hivecache/keyv')
    await new (s.require('keyv').Keyv)(new KeyvStore(source)).set('k', 1)
  },
  'Keyv 6': async (s, source) => {
    const [{ Keyv }, { KeyvStore }] = await Promise.all(['keyv-6', 'hivecache/keyv'].map(s.import))
    await new Keyv(new KeyvStore(source)).set('k', 1).catch(() => {})
  },
  'cache-manager': async (s, source) => {
    const { KeyvStore } = await s.import('hivecache/keyv')
    const stores = [new (s.require('keyv').Keyv)(new KeyvStore(source))]
    await s
      .require('cache-manager')
      .createCache({ stores })
      .wrap('k', () => 1)
  },
  'express-rate-limit with passOnStoreError': async (s, source) => {
    const { RateLimitStore } = await s.import('hivecache/express-rate-limit')
    const limiter = s.require('express-rate-limit').rateLimit({
      store: new RateLimitStore(source, { prefix: 'test' }),
      passOnStoreError: true,
      keyGenerator: () => 'k',
      logger: { warn() {}, error() {} },
    })
    await new Promise((next) => limiter({}, {}, next))
  },
  'express-session': async (s, source) => {
    const { SessionStore } = await s.import('hivecache/express-session')
    await new Promise((done) => new SessionStore(source).set('id', { cookie: {} }, done))
  },
  metrics: async (s, source) =>
    void (await (await s.import('hivecache/metrics')).metricsText(source)),
}

describe('an adapter whose owner does not answer', () => {
  const stage = useStage()

  /** Uses each host twice in a worker of its own, and checks the one warning that each must give. */
  async function checkWarnings(workers, options, check) {
    const warningsOf = async ([host, use], i) => {
      await workers[i].run(
        `(s, options) => Promise.all([options, new s.SharedCache(options)].map((source) => (${use})(s, source)))`,
        options,
      )
      const warnings = await workers[i].warnings()
      expect(warnings, host).to.have.length(1)
      check(expect(warnings[0].message, host))
    }
    await Promise.all(Object.entries(HOSTS).map(warningsOf))
  }

  it('warns once, and names serve(), if the primary only forks', async () => {
    const primary = await stage.process()
    const workers = await Promise.all(Object.keys(HOSTS).map(() => primary.fork()))
    await checkWarnings(workers, {}, (message) => message.to.include('serve()'))
  })

  it('warns once, and names no internal operation, if the owner is paused', async () => {
    const { primary, workers } = await stage.cluster(Object.keys(HOSTS).length)
    await Promise.all(workers.map((worker) => worker.cache()))
    await primary.pause()
    await checkWarnings(workers, { timeout: 30 }, (message) =>
      message.to.not.match(/AndReport|AndCopy|overview/),
    )
  })
})
