import { createRequire } from 'node:module'
import { join } from 'node:path'
import { expect } from 'chai'
import fc from 'fast-check'
import { SharedCache } from 'hivecache'
import { RateLimitStore } from 'hivecache/fastify-rate-limit'
import sinon from 'sinon'
import { installHosts } from '../support/hosts.js'
import { PATIENT, useStage } from '../support/stage.js'
import { range } from '../support/tools.js'

describe('@fastify/rate-limit', function () {
  this.timeout(120_000)
  let manifest, host
  before(() => {
    manifest = join(installHosts('recipes'), 'package.json')
    host = createRequire(manifest)
  })

  describe('in one process', () => {
    let clock
    let made = 0
    const freshStore = () => RateLimitStore.with({ prefix: `fastify ${made++}` })
    beforeEach(
      () => (clock = sinon.useFakeTimers({ now: 1.8e12, toFake: ['Date', 'performance'] })),
    )
    afterEach(() => sinon.restore())

    async function appWith(options) {
      const app = host('fastify')()
      await app.register(host('@fastify/rate-limit'), options)
      return app
    }

    /** Has a limiter of each kind, and pairs of them with equal settings. */
    async function everyKind(store, global, own) {
      const keyGenerator = (request) => request.query.key
      const app = await appWith({ ...global, keyGenerator, nameSpace: 'unused', store })
      const ok = async () => 'ok'
      const limited = (rateLimit) => ({ config: { rateLimit } })
      app.get('/global', ok).get('/global2', ok)
      app.get('/own', limited(own), ok).get('/own2', limited(own), ok)
      app.get('/own', { ...limited(own), constraints: { host: /other/ } }, ok)
      for (const path of ['/group', '/group2']) app.get(path, limited({ ...own, groupId: 'g' }), ok)
      for (const path of ['/hook', '/hook2'])
        app.get(path, { ...limited(false), preHandler: app.rateLimit(own) }, ok)
      for (const [path, options] of [['/manual', own], ['/manual-global']]) {
        const check = app.createRateLimit(options)
        app.get(path, limited(false), (request) => check(request, CALLS[request.query.call]))
      }
      return app
    }
    const CALLS = { incr: {}, read: { increment: false }, decr: { refund: true } }
    const PATHS = ['/global', '/global2', '/own', '/own2', '/group', '/group2', '/hook', '/hook2']

    const fuzz = (property, runs) =>
      fc.assert(property, {
        seed: Number(process.env.FUZZ_SEED ?? 17),
        numRuns: runs * Number(process.env.FUZZ_RUNS ?? 1),
      })
    const wait = fc.constantFrom(0, 0, 0, 0, 1, 49, 50, 100)
    const sequenceOf = (step) => fc.array(fc.record(step), { minLength: 40, maxLength: 80 })
    const settings = (windowOf) =>
      fc.record({
        max: fc.nat(3),
        timeWindow: fc.constantFrom(0, 100, 100, 1000, windowOf, windowOf),
        continueExceeding: fc.boolean(),
        exponentialBackoff: fc.boolean(),
      })

    it("gives the results of the plugin's own store, on generated calls", () => {
      const LocalStore = host('@fastify/rate-limit/store/LocalStore')
      const steps = sequenceOf({
        wait,
        method: fc.constantFrom('incr', 'incr', 'incr', 'read', 'decr'),
        key: fc.constantFrom('7', '7', '7', 7, '', undefined),
        window: fc.constantFrom(-1, 0, 50, 100, 100, 1000, 2 ** 52, Infinity),
      })
      const property = fc.asyncProperty(
        settings(() => 0),
        steps,
        async (options, steps) => {
          const { continueExceeding, exponentialBackoff, timeWindow, max } = options
          const stores = [
            new (freshStore())(options),
            new LocalStore(continueExceeding, exponentialBackoff),
          ]
          for (const { wait, method, key, window } of steps) {
            clock.tick(wait)
            const ms = typeof timeWindow === 'number' ? timeWindow : window
            const call = (store) =>
              new Promise((resolve) => store[method](key, (...args) => resolve(args), ms, max))
            expect(await call(stores[0])).to.eql(await call(stores[1]))
          }
        },
      )
      return fuzz(property, 200)
    })

    it("gives the responses of the plugin's own store, on generated requests", () => {
      const options = settings((request) => Number(request.query.window))
      const steps = sequenceOf({
        wait,
        method: fc.constantFrom('GET', 'GET', 'GET', 'HEAD'),
        url: fc.constantFrom(...PATHS, '/own', '/manual', '/manual', '/manual-global'),
        headers: fc.record({ host: fc.constantFrom('main', 'other') }),
        query: fc.record({
          key: fc.constantFrom('a', 'a', 'a', 'b'),
          window: fc.constantFrom('100', '1000'),
          call: fc.constantFrom('incr', ...Object.keys(CALLS)),
        }),
      })
      const property = fc.asyncProperty(options, options, steps, async (global, own, steps) => {
        const apps = [
          await everyKind(freshStore(), global, own),
          await everyKind(undefined, global, own),
        ]
        for (const { wait, ...request } of steps) {
          clock.tick(wait)
          const ask = async (app) => {
            const { statusCode, headers, body } = await app.inject(request)
            return { statusCode, body, ...headers, date: undefined }
          }
          const ours = await ask(apps[0])
          expect(ours).to.eql(await ask(apps[1]))
          expect(ours.statusCode).to.be.oneOf([200, 429])
        }
      })
      return fuzz(property, 15)
    })

    it('lets routes share a limit through a store with a prefix, and takes an instance', async () => {
      const app = await appWith({ store: freshStore() })
      const store = RateLimitStore.with(new SharedCache(), { prefix: 'joined' })
      for (const path of ['/a', '/b'])
        app.get(path, { config: { rateLimit: { max: 1, store } } }, async () => '')
      expect([(await app.inject('/a')).statusCode, (await app.inject('/b')).statusCode]).to.eql([
        200, 429,
      ])
    })

    it('says what is wrong with its options', async () => {
      expect(() => new RateLimitStore({ name: 'shop' })).to.throw('RateLimitStore.with(options)')
      expect(() => RateLimitStore.with({ tll: 1 })).to.throw('tll')
      const app = await appWith({ store: freshStore(), timeWindow: () => '1 minute' })
      const response = await app.get('/', async () => '').inject('/')
      expect(response.json().message).to.match(
        /^RateLimitStore.incr: Option timeWindow must give milliseconds/,
      )
      const store = new (freshStore())({ timeWindow: 1000, max: 5 })
      const error = await new Promise((resolve) => store.incr('k', resolve, 5))
      expect(error.message).to.include('npm install @fastify/rate-limit@latest')
    })
  })

  describe('over two workers', () => {
    const stage = useStage()

    async function startApp(s, manifest, options, isReversed) {
      const host = s.require('module').createRequire(manifest)
      const { RateLimitStore } = await s.import('hivecache/fastify-rate-limit')
      const app = (s.app = host('fastify')())
      const store = options ? RateLimitStore.with(options) : RateLimitStore
      await app.register(host('@fastify/rate-limit'), { max: 10, timeWindow: '1 hour', store })
      const limits = Object.entries({
        global: undefined,
        own: { max: 10 },
        twin: { max: 10 },
        continuing: { continueExceeding: true },
        backoff: { exponentialBackoff: true },
        varying: { timeWindow: () => 3_600_000 },
        lenient: { skipOnError: true },
      })
      const ok = async () => 'ok'
      for (const [name, rateLimit] of isReversed ? limits.reverse() : limits)
        app.get(`/${name}`, { config: { rateLimit } }, ok)
      const unlimited = { config: { rateLimit: false } }
      for (const path of ['/hook', '/hook2'])
        app.get(path, { ...unlimited, onRequest: app.rateLimit({}) }, ok)
      for (const [path, continueExceeding] of [
        ['/fixed', false],
        ['/moving', true],
      ]) {
        const check = app.createRateLimit({ max: 100, continueExceeding })
        app.get(path, unlimited, (request) => check(request, { refund: 'refund' in request.query }))
      }
    }

    const visit = (worker, url) =>
      worker.run(async (s, url) => {
        const { statusCode, headers, body } = await s.app.inject(url)
        return { statusCode, headers: { ...headers }, body }
      }, url)

    it('admits exactly the limit of each limiter, and loses no refund', async () => {
      const { workers } = await stage.cluster(2)
      await Promise.all(
        workers.map((worker, i) =>
          worker.run(startApp, manifest, i ? PATIENT : undefined, i === 1),
        ),
      )
      const burst = (url) => Promise.all(range(24, (i) => visit(workers[i % 2], url)))
      const names = ['global', 'own', 'twin', 'continuing', 'backoff', 'varying', 'hook', 'hook2']
      for (let window = 0; window < 2; window++) {
        for (const name of names) {
          const admitted = (await burst(`/${name}`)).filter(({ statusCode }) => statusCode === 200)
          const left = admitted.map(({ headers }) => Number(headers['x-ratelimit-remaining']))
          expect(left, name).to.have.members(range(10))
        }
        await stage.advance(3_600_001)
      }
      for (const path of ['/fixed', '/moving']) {
        await burst(path)
        await Promise.all([burst(path), burst(`${path}?refund`)])
        expect(JSON.parse((await visit(workers[0], path)).body).remaining, path).to.equal(75)
      }
      for (const worker of workers) expect(await worker.warnings()).to.eql([])
    })

    it('fails a request while there is no owner, unless the limiter skips errors', async () => {
      const worker = await stage.process()
      const options = { name: 'absent', autostart: false, timeout: 50, connectTimeout: 50 }
      await worker.run(startApp, manifest, options)
      for (const path of ['/global', '/continuing'])
        expect(await visit(worker, path))
          .to.include({ statusCode: 500 })
          .and.property('body')
          .includes('RateLimitStore.incr')
      expect(await visit(worker, '/lenient')).to.include({ statusCode: 200 })
    })
  })
})
