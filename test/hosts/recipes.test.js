import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { cpSync, readFileSync, symlinkSync } from 'node:fs'
import { createServer, get } from 'node:http'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { expect } from 'chai'
import { transformSync } from 'esbuild'
import { installHosts } from '../support/hosts.js'
import { ROOT, useStage } from '../support/stage.js'
import { range, until } from '../support/tools.js'

const SECOND = 1000
const HOUR = 3_600_000

/** Lets a process import the recipes and their hosts, and serve HTTP on a port of its own. */
async function prepare(s, loader) {
  s.load = (await s.import(loader)).load
  s.listen = async (handler) => {
    const server = s.require('http').createServer(handler).listen(0, '127.0.0.1')
    await s.require('events').once(server, 'listening')
    return `http://127.0.0.1:${server.address().port}`
  }
}

describe('the recipes, over two processes', function () {
  this.timeout(120_000)
  const stage = useStage({ shared: true })
  let a, b
  const inBoth = (task, ...args) => Promise.all([a, b].map((one) => one.run(task, ...args)))

  before(async () => {
    const hosts = join(installHosts('recipes'), 'node_modules')
    // From there, this file patches the copy of the package that the recipes load.
    const patience = join(hosts, 'hivecache/test/support/patience.js')
    cpSync(join(ROOT, 'test/support/patience.js'), patience)
    cpSync(join(ROOT, 'examples/recipes'), stage.directory, { recursive: true })
    symlinkSync(hosts, stage.file('node_modules'))
    stage.file('package.json', '{ "type": "module" }')
    const loader = stage.file(
      'load.js',
      `import '${patience}'\nexport const load = (name) => import(name)`,
    )
    const env = { HIVECACHE_NAME: 'test', SESSION_SECRET: 'test' }
    ;[a, b] = await Promise.all([stage.process({ env }), stage.process({ env }), stage.daemon()])
    await inBoth(prepare, loader)
  })

  it('NestJS serves from every worker what one has loaded', async () => {
    const { code } = transformSync(readFileSync(stage.file('nestjs.ts'), 'utf8'), {
      loader: 'ts',
      tsconfigRaw: { compilerOptions: { experimentalDecorators: true } },
    })
    const primary = stage.spawn(process.execPath, [stage.file('nestjs.js', code)], {
      env: { PORT: '0' },
    })
    const [[, first, url], [, second]] = await until(() => {
      expect(primary.output.stderr).to.equal('')
      const lines = [...primary.output.stdout.matchAll(/Worker (\d+) listens on (\S+)\n/g)]
      return lines.length === 2 && lines
    }, 60_000)
    const answers = new Map()
    await until(async () => {
      // A new connection each time, so that the primary passes it to the next worker.
      const [response] = await once(get(`${url}/products/7`, { agent: false }), 'response')
      const { product, servedBy } = await json(response)
      return answers.set(servedBy, product).size === 2
    })
    const [loadedBy] = answers.keys()
    expect([answers.get(+first), answers.get(+second)]).to.eql(
      range(2, () => ({ id: '7', loadedBy })),
    )
    primary.kill()
  })

  it('Hono admits exactly the limit', async () => {
    const urls = await inBoth(async (s) => {
      const { getRequestListener } = await s.load('@hono/node-server')
      const { app } = await s.load('./hono.js')
      return s.listen(getRequestListener(app.fetch, { overrideGlobalObjects: false }))
    })
    const statuses = await Promise.all(range(24, async (i) => (await fetch(urls[i % 2])).status))
    expect(statuses.sort()).to.eql(range(24, (i) => (i < 10 ? 200 : 429)))
  })

  it('Koa keeps a session until its logout or its expiry', async () => {
    const urls = await inBoth(async (s) =>
      s.listen((await s.load('./koa-session.js')).app.callback()),
    )
    const login = async () =>
      (await fetch(urls[0])).headers
        .getSetCookie()
        .map((cookie) => cookie.split(';')[0])
        .join('; ')
    const visit = async (i, cookie, path = '') =>
      (await (await fetch(urls[i] + path, { headers: { cookie } })).json()).visits
    const [leaving, idle] = [await login(), await login()]
    expect([await visit(1, leaving), await visit(0, leaving)]).to.eql([2, 3])
    await visit(1, leaving, '/logout')
    await stage.advance(HOUR / 2)
    expect([await visit(0, leaving), await visit(1, idle)]).to.eql([1, 2])

    await a.run(async (s) =>
      (await s.load('./koa-session.js')).store.set('browser', { n: 1 }, 'session'),
    )
    const stored = () => b.run(async (s) => (await s.load('./koa-session.js')).store.get('browser'))
    await stage.advance(2 * HOUR)
    expect([await visit(0, idle), await stored()]).to.eql([1, { n: 1 }])
    await stage.advance(23 * HOUR)
    expect(await stored()).to.equal(undefined)
  })

  describe('undici', () => {
    let origin, url, seen
    beforeEach(async () => {
      seen = []
      origin = createServer((request, response) => {
        const { method, headers } = request
        const isConditional = headers['if-none-match'] === '"1"'
        seen.push(isConditional ? 'revalidation' : method)
        // The clocks of the two processes are ahead of this one's.
        response.sendDate = false
        response.writeHead(isConditional ? 304 : 200, {
          // undici drops a response whose 304 has this header, and deleteAt would go untested.
          ...(!isConditional && { 'cache-control': 'public, max-age=600' }),
          vary: 'Accept-Language',
          etag: '"1"',
        })
        response.end(
          request.url === '/large' ? 'x'.repeat(2 ** 20 + 1) : `in ${headers['accept-language']}`,
        )
      }).listen(0, '127.0.0.1')
      await once(origin, 'listening')
      url = `http://127.0.0.1:${origin.address().port}`
    })
    afterEach(() => origin.close().closeAllConnections())

    /** undici does not wait for its store, so this waits for the writes that the request began. */
    const ask = (actor, { path = '/', method = 'GET', language } = {}) =>
      actor.run(
        async (s, url, options) => {
          const [{ request }, { dispatcher }] = [
            await s.load('undici'),
            await s.load('./undici.js'),
          ]
          const { SharedCache } = await s.load('hivecache')
          const text = await (await request(url, { ...options, dispatcher })).body.text()
          await new Promise(setImmediate)
          // The updates of one key in one process take turns.
          s.responses ??= new SharedCache({ namespace: 'undici' })
          const { origin, pathname } = new URL(url)
          await s.responses.update(`${origin} ${pathname}`, (responses) => responses)
          return text
        },
        url + path,
        { method, headers: language ? { 'accept-language': language } : {} },
      )

    it('shares each variant and method, and drops them all after a POST', async () => {
      const asked = [{ method: 'HEAD' }, { language: 'en' }, { language: 'fr' }, {}]
      for (const [actor, calls] of [
        [a, 4],
        [b, 4],
        [a, 9],
      ]) {
        if (calls === 9) await ask(b, { method: 'POST' })
        const texts = []
        for (const options of asked) texts.push(await ask(actor, options))
        expect([texts, seen.length]).to.eql([['', 'in en', 'in fr', 'in undefined'], calls])
      }
    })

    it('revalidates a stale response, and forgets it after deleteAt', async () => {
      const texts = [await ask(a)]
      await stage.advance(700 * SECOND)
      texts.push(await ask(b))
      await stage.advance(700 * SECOND)
      texts.push(await ask(a))
      expect([texts, seen]).to.eql([range(3, () => 'in undefined'), ['GET', 'revalidation', 'GET']])
    })

    it('passes on a body that is too large to store', async () => {
      for (const actor of [a, b])
        expect((await ask(actor, { path: '/large' })).length).to.equal(2 ** 20 + 1)
      expect(seen).to.eql(['GET', 'GET'])
    })
  })

  it('rate-limiter-flexible admits exactly its points, and blocks, rewards and deletes', async () => {
    await inBoth(async (s) => {
      const { RateLimiterHivecache } = await s.load('./rate-limiter-flexible.js')
      s.limiter = new RateLimiterHivecache({ points: 10, duration: 600 })
    })
    const call = (actor, ...args) =>
      actor.run(
        (s, method, ...args) =>
          s.limiter[method](...args).then(
            (result) => result?.toJSON?.() ?? result,
            (refusal) => ({ refused: true, ...refusal.toJSON() }),
          ),
        ...args,
      )
    const results = await Promise.all(range(24, (i) => call(i % 2 ? a : b, 'consume', 'k')))
    const admitted = results.filter(({ refused }) => !refused)
    expect(admitted.map(({ remainingPoints }) => remainingPoints)).to.have.members(range(10))
    expect(admitted.filter(({ isFirstInDuration }) => isFirstInDuration)).to.have.length(1)
    expect((await call(a, 'get', 'k')).msBeforeNext).to.be.within(400 * SECOND, 600 * SECOND)
    expect(await call(b, 'reward', 'k', 20)).to.include({ consumedPoints: 4 })
    await call(a, 'block', 'banned', 0)
    await stage.advance(601 * SECOND)
    expect(await call(a, 'get', 'k')).to.equal(null)
    expect(await call(b, 'consume', 'banned')).to.include({ refused: true, msBeforeNext: -1 })
    expect([await call(a, 'delete', 'banned'), await call(b, 'delete', 'banned')]).to.eql([
      true,
      false,
    ])
  })

  it('Apollo keeps a persisted query for its TTL in seconds', async () => {
    await inBoth(async (s) => {
      const { ApolloServer } = await s.load('@apollo/server')
      const disabled = await s.load('@apollo/server/plugin/disabled')
      s.apollo = new ApolloServer({
        typeDefs: 'type Query { pid: Int }',
        resolvers: { Query: { pid: () => process.pid } },
        cache: (await s.load('./apollo.js')).cache,
        persistedQueries: { ttl: 300 },
        stopOnTerminationSignals: false,
        plugins: [
          disabled.ApolloServerPluginUsageReportingDisabled(),
          disabled.ApolloServerPluginSchemaReportingDisabled(),
        ],
      })
    })
    const sha256Hash = createHash('sha256').update('{ pid }').digest('hex')
    const ask = (actor, query) =>
      actor.run(
        async (s, request) => {
          const { data, errors } = (await s.apollo.executeOperation(request)).body.singleResult
          return data?.pid ?? errors[0].message
        },
        { query, extensions: { persistedQuery: { version: 1, sha256Hash } } },
      )
    expect([await ask(b), await ask(a, '{ pid }')]).to.eql(['PersistedQueryNotFound', a.pid])
    // Apollo does not wait for its write.
    await until(async () => (await ask(b)) === b.pid)
    await stage.advance(100 * SECOND)
    expect(await ask(b)).to.equal(b.pid)
    await stage.advance(201 * SECOND)
    expect(await ask(b)).to.equal('PersistedQueryNotFound')
  })

  it('unstorage shares, lists, expires and clears its items', async () => {
    await inBoth(async (s) => {
      const driver = (await s.load('./unstorage.js')).hivecacheDriver({ maxEntrySize: 1000 })
      s.storage = (await s.load('unstorage')).createStorage({ driver })
    })
    const call = (actor, ...args) =>
      actor.run(
        (s, method, ...args) => s.storage[method](...args).catch((error) => error.message),
        ...args,
      )
    await call(a, 'setItem', 'users/7', { name: 'Seven' })
    await call(a, 'setItem', 'users/8', 8)
    await call(a, 'setItem', 'brief', true, { ttl: 300 })
    await call(b, 'removeItem', 'users/8')
    await stage.advance(100 * SECOND)
    expect(await call(b, 'getItem', 'users/7')).to.eql({ name: 'Seven' })
    expect([await call(b, 'getKeys', 'users'), await call(b, 'hasItem', 'brief')]).to.eql([
      ['users:7'],
      true,
    ])
    await stage.advance(201 * SECOND)
    expect([await call(b, 'getKeys'), await call(b, 'getItem', 'brief')]).to.eql([
      ['users:7'],
      null,
    ])
    expect(await call(a, 'setItem', 'large', 'x'.repeat(1000))).to.include('too large')
    await call(b, 'clear')
    expect(await call(a, 'getKeys')).to.eql([])
  })

  it("OpenTelemetry gets a span for each call, under the caller's", async () => {
    const traced = async (s) => {
      const sdk = await s.load('@opentelemetry/sdk-trace-node')
      const exporter = new sdk.InMemorySpanExporter()
      const provider = new sdk.NodeTracerProvider({
        sampler: new sdk.AlwaysOnSampler(),
        spanProcessors: [new sdk.SimpleSpanProcessor(exporter)],
      })
      provider.register()
      await s.load('./opentelemetry.js')
      const cache = new (await s.load('hivecache')).SharedCache({ namespace: 'users' })
      const parent = await provider.getTracer('test').startActiveSpan('request', async (span) => {
        await cache.get('secret')
        await cache.set('secret', 'secret')
        await cache.incr('secret').catch(() => {})
        return span.spanContext().spanId
      })
      await provider.forceFlush()
      return exporter
        .getFinishedSpans()
        .map(({ name, attributes, status, parentSpanContext, duration }) => [
          name,
          attributes['cache.hit'],
          status.code,
          parentSpanContext?.spanId === parent && duration[0] + duration[1] > 0,
        ])
    }
    for (const [actor, hit] of [
      [a, false],
      [b, true],
    ]) {
      expect(await actor.run(traced)).to.eql([
        ['get users', hit, 0, true],
        ['set users', undefined, 0, true],
        ['incr users', undefined, 2, true],
      ])
    }
  })

  it('a cron job runs once for each time that both have scheduled', async () => {
    await inBoth(async (s) => {
      const { scheduleOnce } = await s.load('./cron.js')
      Object.assign(s, { ran: [], tried: [] })
      s.task = scheduleOnce('job', '* * * * * *', (date) => void s.ran.push(+date))
      s.task.on('execution:finished', ({ date }) => void s.tried.push(+date))
    })
    const times = await until(async () => {
      const [first, second] = await inBoth((s) => s.tried)
      const common = first.filter((time) => second.includes(time))
      return common.length >= 2 && common
    }, 60_000)
    const ran = (await inBoth(async (s) => (await s.task.destroy(), s.ran))).flat()
    expect(ran.filter((time) => times.includes(time)).sort()).to.eql(times)
  })
})
