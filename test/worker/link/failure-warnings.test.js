import { expect } from 'chai'
import { PATIENT, useStage } from '../../support/stage.js'

describe('a cache that is not working', () => {
  const stage = useStage()
  const QUICK = { timeout: 20, connectTimeout: 20 }

  /** Each makes a call that fails, in the way of one entry point. */
  const USES = {
    'a cache': (s, options) => new s.SharedCache(options).incr('n'),
    'a cache that rejects': (s, options) =>
      new s.SharedCache({ ...options, failsafe: 'reject' }).incr('n'),
    compat: (s, options) => new (s.require('hivecache/compat'))(options).incr('n'),
    Keyv: async (s, options) => {
      const [{ Keyv }, { KeyvStore }] = await Promise.all(['keyv', 'hivecache/keyv'].map(s.import))
      return new Keyv({ store: new KeyvStore(options) }).set('k', 1)
    },
    "an adapter on the user's cache": async (s, options) => {
      const { KeyvStore } = await s.import('hivecache/keyv')
      return new KeyvStore(new s.SharedCache(options)).set('k', '1')
    },
  }
  const layered = async (s, options) => {
    const { LayeredCache } = await s.import('hivecache/layers')
    const cache = new LayeredCache([new s.SharedCache(options)], { timeout: 20_000 })
    return cache.on('failure', () => {}).set('k', 1)
  }

  async function warningsOf(actor, use, options) {
    for (let i = 0; i < 2; i++) await actor.run(use, { ...QUICK, ...options }).catch(() => {})
    return (await actor.warnings()).map(({ code, message }) => `${code} ${message}`)
  }

  /** Returns a worker whose owner has stopped, after both builds of the package reached it. */
  async function silenced() {
    const { primary, workers } = await stage.cluster(1)
    await workers[0].cache()
    await workers[0].run(
      (s, options) => s.require('hivecache').SharedCache.open(options).then(Boolean),
      PATIENT,
    )
    await primary.pause()
    return workers[0]
  }

  for (const [name, use] of Object.entries({ ...USES, layers: layered })) {
    it(`names serve() once through ${name}, if the primary only forks`, async () => {
      const warnings = await warningsOf(await (await stage.process()).fork(), use)
      expect(warnings).to.have.length(1)
      expect(warnings[0]).to.match(/^ERR_CACHE_UNAVAILABLE .*Call serve\(\)/)
    })
  }

  for (const [name, use] of Object.entries(USES)) {
    it(`tells of timeouts once through ${name}, and how to listen`, async () => {
      const warnings = await warningsOf(await silenced(), use)
      expect(warnings).to.have.length(1)
      expect(warnings[0]).to.match(/^ERR_CACHE_TIMEOUT No answer .* 20 ms.*on\('failure'/)
    })
  }

  it('leaves timeouts to whoever listens', async () => {
    const worker = await silenced()
    const listening = (s, options) => new s.SharedCache(options).on('failure', () => {}).incr('n')
    expect(await warningsOf(worker, listening)).to.eql([])
    expect(await warningsOf(worker, layered)).to.eql([])
    await worker.run((s) =>
      s.require('diagnostics_channel').subscribe('hivecache:failure', Boolean),
    )
    expect(await warningsOf(worker, USES.compat)).to.eql([])
  })

  it("names the user's method or none, and never an operation", async () => {
    const named = await (
      await silenced()
    ).run(async (s, options) => {
      const cache = new s.SharedCache({ ...options, failsafe: 'reject' })
      const calls = [
        cache.set('k', 1, { status: {} }),
        cache.decr('n'),
        cache.fetch('k', () => 1),
        cache.update('k', () => 1),
        cache.pop(),
        cache.keys(),
        s.SharedCache.open(options),
      ]
      const errors = await Promise.all(calls.map((call) => s.rejects(call, 'ERR_CACHE_TIMEOUT')))
      return errors.map(({ message }) => /^No answer(?: to (\w+))? from/.exec(message)[1] ?? 'none')
    }, QUICK)
    expect(named).to.eql(['set', 'decr', 'fetch', 'update', 'pop', 'keys', 'none'])
  })

  it('says how to get a daemon if autostart is off', async () => {
    const options = { name: 'test', autostart: false }
    const warnings = await warningsOf(await stage.process(), USES.Keyv, options)
    expect(warnings).to.have.length(1)
    expect(warnings[0]).to.include('hivecache serve')
  })

  it('names the cause when a daemon cannot start', async () => {
    const client = await stage.process()
    await client.run((s, missing) => void (process.execPath = missing), stage.file('missing'))
    const warnings = await warningsOf(client, USES.Keyv, { name: 'test' })
    expect(warnings).to.have.length(1)
    expect(warnings[0]).to.match(/missing ENOENT/)
  })

  it('tells of a daemon that has gone', async () => {
    const [daemon, client] = [await stage.daemon(), await stage.process()]
    const options = { name: 'test', autostart: false }
    await client.cache(options)
    await daemon.kill()
    const warnings = await warningsOf(client, USES['a cache'], options)
    expect(warnings).to.have.length(1)
    expect(warnings[0]).to.match(/^ERR_CACHE_UNAVAILABLE .*on\('failure'/)
  })

  it('tells a thread of a main thread that has no socket', async () => {
    const main = await stage.process()
    await main.run((s) => s.serve().then((server) => server.close()))
    const warnings = await warningsOf(await main.thread(), USES['a cache that rejects'])
    expect(warnings).to.have.length(1)
    expect(warnings[0]).to.include('No cache owner in the main thread')
  })
})
