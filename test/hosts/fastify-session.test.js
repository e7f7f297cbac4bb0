import { cpSync, mkdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { build } from 'esbuild'
import { compile } from '../support/compile.js'
import { installHosts } from '../support/hosts.js'
import { ROOT, useStage } from '../support/stage.js'

const TYPED = `
import rateLimit from '@fastify/rate-limit'
import fastifySession from '@fastify/session'
import Fastify from 'fastify'
import { SharedCache } from 'hivecache'
import { SessionStore } from 'hivecache/express-session'
import { RateLimitStore } from 'hivecache/fastify-rate-limit'

declare module 'fastify' {
  interface Session { user?: string }
}
const app = Fastify()
const cache = new SharedCache()
app.register(rateLimit, { store: RateLimitStore })
app.register(rateLimit, { store: RateLimitStore.with({ name: 'shop', prefix: 'api' }) })
app.rateLimit({ store: RateLimitStore.with(cache, { prefix: 'login' }) })
app.register(fastifySession, { secret: '', store: new SessionStore().on('event', () => {}) })
// @ts-expect-error The plugin takes a class.
app.register(rateLimit, { store: new RateLimitStore({}) })
// @ts-expect-error The store has not become \`any\`.
new SessionStore().missing()`

const TYPED_EXPRESS = `
import session from 'express-session'
const store: session.Store = new SessionStore()
new SessionStore().get('', (error, data) => {
  // @ts-expect-error A session has the type that express-session gives it.
  data?.missing
})`

describe('Fastify in a project outside this one', function () {
  this.timeout(120_000)
  const stage = useStage()
  let hosts
  before(() => (hosts = join(installHosts('recipes'), 'node_modules')))

  const link = (from, name) => symlinkSync(join(from, name), stage.file(`node_modules/${name}`))
  // The package is a copy, so it cannot see the root's express-session. It lies outside node_modules,
  // so `compile` checks its declarations.
  beforeEach(() => {
    mkdirSync(stage.file('node_modules/@types'), { recursive: true })
    cpSync(join(hosts, 'hivecache'), stage.file('hivecache'), { recursive: true })
    link(stage.directory, 'hivecache')
    for (const name of ['fastify', '@fastify']) link(hosts, name)
  })

  async function startApp(s, loader, format) {
    const { load, require } = await s.import(loader)
    const { SessionStore } = await (format === 'esm' ? load : require)('hivecache/express-session')
    const store = new SessionStore({ name: 'test' })
    const cookie = { secure: false, maxAge: 3_600_000 }
    s.app = require('fastify')()
      .register(require('@fastify/cookie'))
      .register(require('@fastify/session'), {
        secret: 'x'.repeat(32),
        store,
        cookie,
        saveUninitialized: false,
      })
      .get('/login', async (request) => (request.session.user = 'user'))
      .get('/who', async (request) => request.session.user ?? 'nobody')
      .get('/logout', (request) => request.session.destroy().then(() => ''))
    return (async () => store.createSession())().catch((error) => error.message)
  }

  it('shares sessions between two processes without express-session', async () => {
    const loader = stage.file(
      'load.mjs',
      `import { createRequire } from 'node:module'
      export const require = createRequire(import.meta.url), load = (name) => import(name)`,
    )
    const [a, b] = await Promise.all([stage.process(), stage.process(), stage.daemon()])
    for (const said of await Promise.all([
      a.run(startApp, loader, 'esm'),
      b.run(startApp, loader, 'cjs'),
    ]))
      expect(said).to.include('could not load express-session')
    const visit = (actor, url, cookie = '') =>
      actor.run(
        async (s, request) => {
          const { body, headers } = await s.app.inject(request)
          return { body, cookie: String(headers['set-cookie']).split(';')[0] }
        },
        { url, headers: { cookie } },
      )
    const who = async (actor, { cookie }) => (await visit(actor, '/who', cookie)).body
    const [leaving, idle] = [await visit(a, '/login'), await visit(b, '/login')]
    expect(await who(b, leaving)).to.equal('user')
    await visit(b, '/logout', leaving.cookie)
    expect([await who(a, leaving), await who(a, idle)]).to.eql(['nobody', 'user'])
    await stage.advance(3_600_001)
    expect(await who(b, idle)).to.equal('nobody')
  })

  const problemsOf = (source) =>
    compile(new Map(['app.mts', 'app.cts'].map((name) => [stage.file(name), source])), {
      skipLibCheck: false,
    })

  it('passes strict types without express-session', () => {
    expect(problemsOf(TYPED)).to.equal('')
  })

  it('passes strict types beside express-session', () => {
    for (const name of ['express-session', '@types/express-session'])
      link(join(ROOT, 'node_modules'), name)
    expect(problemsOf(TYPED + TYPED_EXPRESS)).to.equal('')
  })

  for (const format of ['esm', 'cjs']) {
    it(`bundles the store as ${format}: without express-session, with it, and beside it`, async () => {
      async function run(contents, options) {
        const outfile = stage.file(`app.${format === 'esm' ? 'mjs' : 'cjs'}`)
        const stdin = {
          contents: `import { SessionStore } from 'hivecache/express-session'\n${contents}`,
          resolveDir: stage.directory,
        }
        const built = await build({
          bundle: true,
          platform: 'node',
          format,
          stdin,
          outfile,
          ...options,
        })
        const { stdout, stderr } = await stage.spawn(process.execPath, [outfile]).done
        expect([built.warnings, stderr]).to.eql([[], ''])
        return stdout
      }
      expect(await run("new SessionStore().get('id', console.log)")).to.equal('null null\n')

      link(join(ROOT, 'node_modules'), 'express-session')
      const check = `import session from 'express-session'\nconsole.log(new SessionStore() instanceof session.Store)`
      // express-session itself cannot run in an ES module bundle that has no `require`.
      const js =
        "import { createRequire as make } from 'node:module'; const require = make(import.meta.url);"
      expect(await run(check, format === 'esm' ? { banner: { js } } : {})).to.equal('true\n')
      expect(await run(check, { external: ['express-session'] })).to.equal('true\n')
    })
  }
})
