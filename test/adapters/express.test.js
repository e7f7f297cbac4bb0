import { promisify } from 'node:util'
import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import { RateLimitStore } from 'hivecache/express-rate-limit'
import { SessionStore } from 'hivecache/express-session'
import { useStage } from '../support/stage.js'
import { range, rejects } from '../support/tools.js'

const HOUR = 3_600_000

/** Each worker has a port of its own, so that a test can choose. */
async function startApp(s, options, asInstance) {
  const express = s.require('express')
  const [{ rateLimit }, session] = [s.require('express-rate-limit'), s.require('express-session')]
  const { RateLimitStore } = await s.import('hivecache/express-rate-limit')
  const { SessionStore } = await s.import('hivecache/express-session')
  s.cache = await s.SharedCache.open({ ...options, max: 10 })
  const source = asInstance ? s.cache : options
  const limiter = (windowMs, limit, more) =>
    rateLimit({ windowMs, limit, store: new RateLimitStore(source), ...more })
  const ok = (request, response) => response.json(request.rateLimit)
  const sessions = session({
    store: new SessionStore(source),
    cookie: { maxAge: 2 * 3_600_000 },
    secret: 'test',
    resave: false,
    saveUninitialized: false,
  })
  const app = express()
    .get('/hourly', limiter(3_600_000, 50), ok)
    .get('/daily', limiter(86_400_000, 50), ok)
    .get('/login', sessions, (request, response) => response.json((request.session.user = 'user')))
    .get('/who', sessions, (request, response) => response.json(request.session.user ?? null))
    .get('/logout', sessions, (request, response) =>
      request.session.destroy(() => response.json(null)),
    )
    .use((error, request, response, next) =>
      response.headersSent ? next() : response.status(503).json(error.code),
    )
  const server = app.listen({ port: 0, host: '127.0.0.1', exclusive: true })
  await s.require('events').once(server, 'listening')
  return server.address().port
}

const SETUPS = {
  'a cluster, from options': [{}, false],
  'a cluster, from an instance': [{}, true],
  'a daemon, from an instance': [{ name: 'test' }, true],
  'a process with threads': [{}, false, 'threads'],
}

for (const [where, [options, asInstance, threads]] of Object.entries(SETUPS)) {
  describe(`Express over three workers of ${where}`, () => {
    const stage = useStage()
    let owner, workers, ports

    beforeEach(async () => {
      ;({ primary: owner, workers } = await stage.cluster(threads ? 0 : 3))
      if (threads) workers = await Promise.all(range(3, () => owner.thread()))
      if (options.name) owner = await stage.daemon()
      ports = await Promise.all(
        workers.map((worker) => worker.run(startApp, { ...options, timeout: 6000 }, asInstance)),
      )
    })

    async function visit(worker, path, cookie = '') {
      const response = await fetch(`http://127.0.0.1:${ports[worker % 3]}${path}`, {
        headers: { cookie },
      })
      const body = response.status === 429 ? await response.text() : await response.json()
      return {
        status: response.status,
        body,
        cookie: response.headers.get('set-cookie')?.split(';')[0],
      }
    }

    it('admits exactly the limit, whatever else fills the cache, until the window ends', async () => {
      const start = Date.now()
      const admitted = async () =>
        (await Promise.all(range(150, (i) => visit(i, '/hourly')))).filter(
          ({ status }) => status === 200,
        )
      const first = await admitted()
      expect(first.map(({ body }) => body.used).sort((a, b) => a - b)).to.eql(
        range(50, (i) => i + 1),
      )
      for (const { body } of first)
        expect(Date.parse(body.resetTime)).to.be.within(start + HOUR - 5, Date.now() + HOUR + 5)
      await workers[0].run((s) =>
        s.cache.setMany(s.range(100, (i) => [i, i])).then(() => s.cache.clear()),
      )
      expect([(await admitted()).length, (await visit(0, '/daily')).body.used]).to.eql([0, 1])
      await stage.advance(HOUR + 1)
      expect([(await admitted()).length, (await visit(1, '/daily')).body.used]).to.eql([50, 2])
    })

    it('sees a login and a logout on the next request, and honours expiry and touch', async () => {
      const who = async (worker, cookie) => (await visit(worker, '/who', cookie)).body
      const [{ cookie: leaving }, { cookie: active }, { cookie: idle }] = await Promise.all(
        range(3, (i) => visit(i, '/login')),
      )
      for (const i of range(6)) expect(await who(i, leaving)).to.equal('user')
      await visit(1, '/logout', leaving)
      for (const i of range(3)) expect(await who(i, leaving)).to.equal(null)
      for (const i of range(3)) {
        await stage.advance(1.5 * HOUR)
        expect(await who(i, active)).to.equal('user')
      }
      expect(await who(0, idle)).to.equal(null)
    })

    // A signal would stop the threads with their owner.
    if (threads) return
    it('reads a session while the owner is silent, and passes on as an error what needs the owner', async () => {
      const { cookie } = await visit(0, '/login')
      const { cookie: leaving } = await visit(0, '/login')
      await Promise.all([visit(1, '/who', cookie), visit(1, '/who', leaving)])
      await owner.pause()
      const [read] = await Promise.all([visit(1, '/who', cookie), visit(1, '/logout', leaving)])
      expect(read).to.include({ status: 200, body: 'user' })
      // The logout has sent a deletion, and the next read of that session must follow it.
      for (const answer of await Promise.all([visit(1, '/hourly'), visit(1, '/who', leaving)])) {
        expect(answer).to.include({ status: 503, body: 'ERR_CACHE_TIMEOUT' })
      }
    })
  })
}

describe('RateLimitStore', () => {
  const storeOf = (prefix, limit = 5) => {
    const store = new RateLimitStore({ prefix })
    store.init({ windowMs: HOUR, limit })
    return store
  }

  it('never goes below 0, keeps its window, and makes no counter by decrementing', async () => {
    const store = storeOf('floor')
    await store.decrement('k')
    expect(await store.get('k')).to.equal(undefined)
    const { resetTime } = await store.increment('k')
    await Promise.all(range(3, () => store.decrement('k')))
    expect((await store.get('k')).totalHits).to.equal(0)
    expect(+(await store.increment('k')).resetTime).to.be.closeTo(+resetTime, 1000)
  })

  it('keeps limiters apart by prefix and by limit, and resets only its own', async () => {
    const stores = [storeOf('a'), storeOf('b'), storeOf('a', 6)]
    for (const store of stores) await Promise.all([store.increment('k'), store.increment('other')])
    await stores[0].resetAll()
    await stores[1].resetKey('other')
    const hits = (key) =>
      Promise.all(stores.map(async (store) => (await store.get(key))?.totalHits))
    expect([await hits('k'), await hits('other')]).to.eql([
      [undefined, 1, 1],
      [undefined, undefined, 1],
    ])
  })
})

describe('SessionStore', () => {
  it('gives copies, touches without writing, and lists and clears only sessions', async () => {
    const cache = new SharedCache({
      namespace: 'session store',
      maxEntrySize: 500,
      allowStale: true,
    })
    const store = new SessionStore(cache)
    const call = (method, ...args) => promisify(store[method]).apply(store, args)
    const lasting = (hours, data) => ({
      cookie: { expires: new Date(Date.now() + hours * HOUR).toISOString() },
      ...data,
    })
    await cache.set('other', 1)
    await call('set', 'a', lasting(1, { n: 1 }))
    await call('set', 'browser', { cookie: {} })
    await call('set', 'expired', lasting(-1))
    ;(await call('get', 'a')).n = 2
    await call('touch', 'a', lasting(5, { n: 3 }))
    await call('touch', 'gone', lasting(5))
    const hours = async (id) => Math.round((await cache.getRemainingTTL(`session:${id}`)) / HOUR)
    expect([
      (await call('all')).a.n,
      await call('length'),
      await hours('a'),
      await hours('browser'),
    ]).to.eql([1, 2, 5, 24])
    await rejects(
      call('set', 'large', lasting(1, { text: 'x'.repeat(500) })),
      'ERR_CACHE_TOO_LARGE',
    )
    await call('clear')
    expect([await call('get', 'a'), await cache.keys()]).to.eql([null, ['other']])
  })
})
