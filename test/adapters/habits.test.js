/** What applications do with adapters across real processes: pauses, look-alike limiters, reloads. */
import { expect } from 'chai'
import { useStage } from '../support/stage.js'
import { range } from '../support/tools.js'

const HOUR = 3_600_000

/** Puts on `s.calls` one call that needs the owner for each adapter, by the name of its method. */
async function openAdapters(s, options, asInstance) {
  const { KeyvStore } = await s.import('hivecache/keyv')
  const { RateLimitStore } = await s.import('hivecache/express-rate-limit')
  const { SessionStore } = await s.import('hivecache/express-session')
  const { metricsText } = await s.import('hivecache/metrics')
  const source = asInstance ? new s.SharedCache(options) : options
  const [keyv, limits, sessions] = [KeyvStore, RateLimitStore, SessionStore].map(
    (Store) => new Store(source),
  )
  limits.init({ windowMs: 3_600_000 })
  const save = s.require('util').promisify(sessions.set).bind(sessions)
  s.calls = {
    'KeyvStore.set': () => keyv.set('k', 1),
    'RateLimitStore.increment': async () => (await limits.increment('k')).totalHits,
    'SessionStore.set': () => save('id', { cookie: {} }).then(() => 'saved'),
    metricsText: async () => /^hivecache_up (\d)/m.exec(await metricsText(source))[1],
  }
  s.callAll = () =>
    Promise.all(Object.values(s.calls).map((call) => call().catch((error) => error.message)))
}

describe('adapters whose owner pauses', () => {
  const stage = useStage()

  for (const asInstance of [false, true]) {
    const from = asInstance ? 'an instance' : 'options'

    it(`wait out a second by default, from ${from}`, async () => {
      const { primary, workers } = await stage.cluster(1)
      await workers[0].run(openAdapters, { timeout: undefined, connectTimeout: 20_000 }, asInstance)
      await workers[0].run((s) => s.callAll())
      await primary.pause()
      const results = await workers[0].run((s, pid) => {
        setTimeout(() => process.kill(pid, 'SIGCONT'), 1000)
        return s.callAll()
      }, primary.pid)
      expect(results).to.eql([true, 2, 'saved', '1'])
    })

    it(`keep the user's timeout, name their method and report each failure, from ${from}`, async () => {
      const { primary, workers } = await stage.cluster(1)
      await workers[0].cache()
      await primary.pause()
      await workers[0].run(openAdapters, { timeout: 30 }, asInstance)
      const [results, failures] = await workers[0].run(async (s) => {
        let failures = 0
        s.require('diagnostics_channel').subscribe('hivecache:failure', () => failures++)
        return [await s.callAll(), failures]
      })
      expect(results[0]).to.match(/^KeyvStore\.set: .* 30 ms/)
      expect(results[1]).to.match(/^RateLimitStore\.increment: .* 30 ms/)
      expect(results[2]).to.match(/^SessionStore\.set: .* 30 ms/)
      expect([results[3], failures]).to.eql(['0', 4])
    })
  }
})

describe('limiters that look alike', () => {
  const stage = useStage()

  async function addLimiters(s, build = 'import') {
    const { RateLimitStore } = await s[build]('hivecache/express-rate-limit')
    s.stores ??= []
    for (const limit of [5, () => 1]) {
      const store = new RateLimitStore({ timeout: 20_000 })
      s.require('express-rate-limit').rateLimit({ windowMs: 3_600_000, limit, store })
      s.stores.push(store)
    }
  }
  const hit = (s) =>
    Promise.all(s.stores.map(async (store) => (await store.increment('k')).totalHits))

  it('count apart from each other, and together over the workers', async () => {
    const { workers } = await stage.cluster(2)
    for (const [i, worker] of workers.entries()) {
      for (const build of ['import', 'import', 'require']) await worker.run(addLimiters, build)
      expect(await worker.run(hit)).to.eql(range(6, () => i + 1))
      expect(await worker.warnings()).to.eql([])
    }
  })

  it('share, with one warning, if they are made while requests are counted', async () => {
    const actor = await stage.process()
    await actor.run(addLimiters)
    await actor.run(hit)
    await actor.run(addLimiters)
    await actor.run(addLimiters)
    expect(await actor.run(hit)).to.eql([2, 2, 3, 3, 4, 4])
    const warnings = await actor.warnings()
    expect(warnings.map(({ code }) => code)).to.eql(range(2, () => 'HIVECACHE_LIMITERS_ALIKE'))
    expect(warnings[0].message).to.include('prefix')
  })

  it('take over the counters of those that were shut down', async () => {
    const actor = await stage.process()
    for (const count of [1, 2]) {
      await actor.run(addLimiters)
      await actor.run(addLimiters)
      expect(await actor.run(hit)).to.eql(range(4, () => count))
      await actor.run((s) => Promise.all(s.stores.splice(0).map((store) => store.shutdown())))
    }
    expect(await actor.warnings()).to.eql([])
  })

  it('leave the first with the counters of release 0.1.0', async () => {
    const actor = await stage.process()
    await (await actor.cache({ namespace: 'rate-limit/3600000ms/6d585258c6a2' })).set('k', 3)
    await actor.run(addLimiters)
    await actor.run(addLimiters)
    expect(await actor.run(hit)).to.eql([4, 1, 1, 1])
  })
})

describe('a rolling session', () => {
  const stage = useStage()

  async function startApp(s) {
    const { SessionStore } = await s.import('hivecache/express-session')
    const sessions = s.require('express-session')({
      store: new SessionStore({ timeout: 20_000 }),
      cookie: { maxAge: 2 * 3_600_000 },
      rolling: true,
      secret: 'test',
      resave: false,
      saveUninitialized: false,
    })
    const who = (request, response) => response.json(request.session.user ?? null)
    const server = s
      .require('express')()
      .use(sessions)
      .get('/login', (request, response) => response.json((request.session.user = 'user')))
      .get('/save', (request, response) => request.session.save(() => who(request, response)))
      .get('/who', who)
      .listen({ port: 0, host: '127.0.0.1', exclusive: true })
    await s.require('events').once(server, 'listening')
    return server.address().port
  }

  for (const toucher of ['this release', 'release 0.1.0']) {
    it(`survives a save after ${toucher} has kept it alive for longer than maxAge`, async () => {
      const { primary, workers } = await stage.cluster(1)
      const url = `http://127.0.0.1:${await workers[0].run(startApp)}`
      const login = await fetch(`${url}/login`)
      await login.json()
      const headers = { cookie: login.headers.get('set-cookie').split(';')[0] }
      const visit = async (path) => (await fetch(url + path, { headers })).json()
      const cache = await primary.cache({ namespace: 'sessions' })
      for (let i = 0; i < 3; i++) {
        await stage.advance(1.5 * HOUR)
        if (toucher === 'this release') await visit('/who')
        else await cache.touch((await cache.keys())[0], 2 * HOUR)
      }
      expect([await visit('/save'), await visit('/who')]).to.eql(['user', 'user'])
      await stage.advance(2.5 * HOUR)
      expect(await visit('/who')).to.equal(null)
    })
  }

  it("is touched without undoing another request's save or logout", async () => {
    const actor = await stage.process()
    const found = await actor.run(async (s) => {
      const store = new (await s.import('hivecache/express-session')).SessionStore()
      const call = (method, ...args) =>
        s
          .require('util')
          .promisify(store[method])
          .call(store, 'id', ...args)
      const cookie = { path: '/' }
      await call('set', { cookie, n: 1 })
      await Promise.all([
        call('touch', { cookie, n: 1 }),
        call('set', { cookie: { path: '/new' }, n: 2 }),
      ])
      const {
        n,
        cookie: { path },
      } = await call('get')
      await Promise.all([call('touch', { cookie, n }), call('destroy')])
      return [n, path, await call('get')]
    })
    expect(found).to.eql([2, '/new', null])
  })
})

describe('trouble that Keyv 5 swallows', () => {
  const stage = useStage()

  it('is a warning, once for each kind', async () => {
    const actor = await stage.process()
    const value = await actor.run(async (s) => {
      const cache = new s.SharedCache()
      const store = new (await s.import('hivecache/keyv')).KeyvStore(cache)
      const keyv = new (s.require('keyv').Keyv)({ store, ttl: '60000' })
      await Promise.all([keyv.set('a', 1), keyv.set('b', 2)])
      const value = await keyv.get('a')
      await cache.close()
      await Promise.all([keyv.get('a'), keyv.get('b')])
      return value
    })
    const warnings = await actor.warnings()
    expect([value, warnings.map(({ code }) => code)]).to.eql([
      1,
      ['ERR_CACHE_INVALID_OPTION', 'ERR_CACHE_CLOSED'],
    ])
    expect(warnings[0].message).to.include("'60000'")
  })
})

describe('Keyv 6', () => {
  const stage = useStage()

  it('learns which keys deleteMany found, and is refused a store of two namespaces', async () => {
    const actor = await stage.process()
    const found = await actor.run(async (s) => {
      const [{ Keyv }, { KeyvStore }] = await Promise.all(
        ['keyv-6', 'hivecache/keyv'].map(s.import),
      )
      const store = new KeyvStore()
      const a = new Keyv({ store, namespace: 'a' })
      await a.set('present', 1)
      const found = await a.deleteMany(['present', 'absent'])
      await s.rejects(new Keyv({ store, namespace: 'b' }).set('a:k', 1), /its own KeyvStore/)
      return found
    })
    expect(found).to.eql([true, false])
  })
})
