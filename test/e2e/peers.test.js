/** Installing the packed package into applications that already have old releases of its hosts. */
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { ROOT, useStage } from '../support/stage.js'

const NPM_FLAGS = ['--prefer-offline', '--no-audit', '--no-fund', '--ignore-scripts']

const OLD = {
  'express-rate-limit': '6',
  'express-session': '1.15',
  keyv: '4',
  'prom-client': '14',
  redis: '4',
}
const TOO_OLD = { 'express-rate-limit': '5', 'prom-client': '12', redis: '5' }

async function usesEachHost() {
  const { promisify } = require('node:util')
  const Keyv = require('keyv')
  const keyv = new Keyv({ store: new (require('hivecache/keyv').KeyvStore)() })
  await keyv.set('k', { n: 1 }, 600_000)
  const entries = []
  for await (const entry of keyv.iterator()) entries.push(entry)

  const { RateLimitStore } = require('hivecache/express-rate-limit')
  const { rateLimit } = require('express-rate-limit')
  const limiter = rateLimit({
    max: 1,
    store: new RateLimitStore(),
    validate: false,
    legacyHeaders: false,
    handler: (req, res, next) => next('refused'),
  })
  const request = () => new Promise((next) => limiter({ ip: '127.0.0.1' }, {}, next))

  const { SessionStore } = await import('hivecache/express-session')
  const store = new SessionStore()
  await promisify(store.set).call(store, 'id', { cookie: {}, user: 7 })

  const { register } = require('prom-client')
  require('hivecache/metrics').registerMetrics(register)

  return {
    keyv: [await keyv.get(['k', 'none']), entries],
    limiter: [await request(), await request()],
    session: [
      store instanceof require('express-session').Store,
      (await promisify(store.get).call(store, 'id')).user,
    ],
    metrics: /^hivecache_up 1$/m.test(await register.metrics()),
    redis: Object.keys(await import('hivecache/redis')).length > 0,
  }
}

const USED = {
  keyv: [[{ n: 1 }, null], [['k', { n: 1 }]]],
  limiter: [null, 'refused'],
  session: [true, 7],
  metrics: true,
  redis: true,
}

describe('installing beside old hosts', function () {
  this.timeout(300_000)
  const stage = useStage({ shared: true })
  let tarball, tools

  async function run(cwd, command, args, env) {
    const quiet = { npm_config_update_notifier: 'false', ...env }
    const result = await stage.spawn(command, args, { cwd, env: quiet }).done
    expect(result.code, result.stdout + result.stderr).to.equal(0)
    return result.stdout.trim()
  }

  function project(name, manifest, program) {
    const folder = stage.file(name)
    mkdirSync(folder)
    writeFileSync(join(folder, 'package.json'), JSON.stringify(manifest))
    if (program) {
      const source = `(${program})().then((result) => console.log(JSON.stringify(result)))`
      writeFileSync(join(folder, 'app.cjs'), source)
    }
    return folder
  }

  const application = (name, hosts, program) =>
    project(
      name,
      { dependencies: { express: '4', ...hosts, hivecache: `file:${tarball}` } },
      program,
    )

  before(async () => {
    // The copy has no scripts, so packing takes the present build and does not make another.
    const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))
    const copy = project('package', { ...manifest, scripts: {} })
    cpSync(join(ROOT, 'dist'), join(copy, 'dist'), { recursive: true })
    tarball = join(copy, await run(copy, 'npm', ['pack', '--silent']))
    const folder = project('tools', { dependencies: { pnpm: '10', '@yarnpkg/cli-dist': '4' } })
    await run(folder, 'npm', ['install', ...NPM_FLAGS])
    tools = join(folder, 'node_modules/.bin')
  })

  it('works with npm', async () => {
    const app = application('npm', OLD, usesEachHost)
    await run(app, 'npm', ['install', '--strict-peer-deps', ...NPM_FLAGS])
    expect(JSON.parse(await run(app, process.execPath, ['app.cjs']))).to.eql(USED)
  })

  it('works with pnpm, when nothing is hoisted', async () => {
    const app = application('pnpm', OLD, usesEachHost)
    const home = stage.file('pnpm-home')
    const env = { XDG_DATA_HOME: home, XDG_CACHE_HOME: home, XDG_STATE_HOME: home }
    const flags = ['--strict-peer-dependencies', '--config.hoist=false', '--ignore-scripts']
    await run(app, join(tools, 'pnpm'), ['install', ...flags], env)
    expect(JSON.parse(await run(app, process.execPath, ['app.cjs']))).to.eql(USED)
  })

  it("works with Yarn's Plug'n'Play", async () => {
    const app = application('yarn', OLD, usesEachHost)
    writeFileSync(join(app, 'yarn.lock'), '')
    const registry = await run(app, 'npm', ['config', 'get', 'registry'])
    const env = {
      YARN_ENABLE_TELEMETRY: '0',
      YARN_ENABLE_SCRIPTS: '0',
      YARN_ENABLE_IMMUTABLE_INSTALLS: '0',
      YARN_GLOBAL_FOLDER: stage.file('yarn-home'),
      YARN_NPM_REGISTRY_SERVER: registry,
    }
    const yarn = (...args) => run(app, join(tools, 'yarn'), args, env)
    await yarn('install')
    expect(JSON.parse(await yarn('node', 'app.cjs'))).to.eql(USED)
  })

  it('installs beside hosts that are too old, and says what to install when they are used', async () => {
    const app = application('too-old', TOO_OLD, async () => {
      const { RateLimitStore } = require('hivecache/express-rate-limit')
      const limiter = require('express-rate-limit')({ store: new RateLimitStore() })
      const { message } = await new Promise((next) => limiter({ ip: '127.0.0.1' }, {}, next))
      try {
        require('hivecache/metrics').registerMetrics(require('prom-client').register)
      } catch (error) {
        return [message, error.message]
      }
    })
    await run(app, 'npm', ['install', '--strict-peer-deps', ...NPM_FLAGS])
    const [limiter, metrics] = JSON.parse(await run(app, process.execPath, ['app.cjs']))
    expect(limiter).to.include('npm install express-rate-limit@latest')
    expect(metrics).to.include('npm install prom-client@latest')
  })
})
