/** The package as users get it: packed, and installed outside the checkout. */
import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect } from 'chai'
import { build } from 'esbuild'
import { ROOT, useStage } from '../support/stage.js'

const HOSTS = [
  '@types',
  'keyv',
  'express',
  'express-rate-limit',
  'express-session',
  'prom-client',
  'redis',
  'lru-cache',
  'flatted',
  'cache-manager',
  'vitest',
]
const SUBPATHS = Object.keys(JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8')).exports)
  .filter((path) => !path.endsWith('.json'))
  .map((path) => `hivecache${path.slice(1)}`)

const CLUSTER = `
const cache = new SharedCache({ timeout: 20000, ...JSON.parse(process.env.OPTIONS ?? '{}') })
const legacy = new Compat({ namespace: 'legacy', timeout: 20000 })
if (cluster.isPrimary) {
  let left = 2
  cluster.on('exit', async () => --left || console.log(await cache.get('n'), await legacy.get('n')))
  cluster.fork()
  cluster.fork()
} else {
  Promise.all([cache.incr('n'), legacy.incr('n', 2)]).then(() => cluster.worker.disconnect())
}`

const PROGRAMS = {
  'app.mjs': `import cluster from 'node:cluster'\nimport { SharedCache } from 'hivecache'\nimport Compat from 'hivecache/compat'\n${CLUSTER}`,
  'app.cjs': `const cluster = require('cluster')\nconst { SharedCache } = require('hivecache')\nconst Compat = require('hivecache/compat')\n${CLUSTER}`,
}

/** `fake` is the runner's object for fake timers. */
const runnerTests = (fake) => `
const sent = []
const send = process.send
if (send) process.send = (...args) => (sent.push(args[0]), send.apply(process, args))

for (const options of [{}, { name: 'runner', timeout: 20000, connectTimeout: 20000 }]) {
  test('works, also under fake timers', async () => {
    ${fake}.useFakeTimers()
    const cache = new SharedCache({ ...options, namespace: String(Math.random()) })
    const value = { list: [1, { deep: true }], at: new Date(5), bytes: Buffer.from('b') }
    await cache.setMany({ value, plain: { list: [1] } }, { ttl: 3600000 })
    for (let i = 0; i < 40; i++) expect(await cache.getMany(['value']).then(([found]) => found)).toEqual(value)
    for (let i = 0; i < 40; i++) expect(await cache.get('plain')).toStrictEqual({ list: [1] })
    expect(await cache.fetch('loaded', () => 1)).toBe(1)
    await expect(cache.get(null)).rejects.toMatchObject({ code: 'ERR_CACHE_INVALID_KEY' })
    ${fake}.advanceTimersByTime(3600001)
    expect(await cache.has('value')).toBe(cache.mode === 'daemon')
    await cache.close()
    ${fake}.useRealTimers()
    expect(JSON.stringify(sent)).not.toMatch(/NODE_HIVECACHE/)
  }, 60000)
}`

describe('the packed package', function () {
  this.timeout(300_000)
  const stage = useStage({ shared: true })
  let project, tarball

  async function run(command, args, options) {
    const result = await stage.spawn(command, args, { cwd: project, ...options }).done
    expect(result.code, result.stdout + result.stderr).to.equal(0)
    return result.stdout
  }
  const node = (args, options) => run(process.execPath, args, options)
  const bin = (name, ...args) =>
    run(join(ROOT, 'node_modules/.bin', name), args, { env: { NO_COLOR: '1' } })

  function write(name, content) {
    mkdirSync(dirname(join(project, name)), { recursive: true })
    writeFileSync(join(project, name), content)
  }

  async function install(directory, ...what) {
    mkdirSync((project = stage.file(directory)))
    write('package.json', '{ "private": true }')
    await run('npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', ...what])
    for (const [name, source] of Object.entries(PROGRAMS)) write(name, source)
  }

  async function runsInACluster() {
    for (const name of Object.keys(PROGRAMS)) expect(await node([name])).to.equal('2 4\n')
    expect(await run(join(project, 'node_modules/.bin/hivecache'), ['--help'])).to.include('Usage')
  }

  /** Whether a daemon's client in the project gets the shared memory. Its reads must work either way. */
  async function sharesMemory(name) {
    const source = `require('hivecache').SharedCache.open({ name: '${name}', timeout: 20000, connectTimeout: 20000 }).then(async (cache) => {
      await cache.set('k', 1)
      console.log(JSON.stringify([await cache.get('k'), (await cache.stats()).client.sharedMemory]))
    })`
    const [value, shares] = JSON.parse(await node(['-e', source]))
    expect(value).to.equal(1)
    return shares
  }

  before(async () => {
    // From a copy, so that the build which packing starts leaves the checkout's alone.
    const copy = (project = stage.file('checkout'))
    const files = await run('git', ['ls-files', '--cached', '--others', '--exclude-standard'], {
      cwd: ROOT,
    })
    for (const file of files.trim().split('\n')) cpSync(join(ROOT, file), join(copy, file))
    await run('sh', [
      '-c',
      'git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm test',
    ])
    symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'))
    tarball = join(copy, (await run('npm', ['pack', '--silent'])).trim())
  })

  it('installs from a git URL, and runs in a cluster', async () => {
    await install('from-git', `git+file://${stage.file('checkout')}`)
    await runsInACluster()
  })

  it('installs without its optional dependencies, and reads through the socket', async () => {
    await install('no-optional', '--omit=optional', tarball)
    await runsInACluster()
    expect(await sharesMemory('no optional')).to.equal(false)
  })

  describe('starts a daemon with shared memory and prune, when installed by', () => {
    const tool = (path) => stage.file(`managers/node_modules/${path}`)
    before(() => install('managers', '--ignore-scripts', 'pnpm@10', '@yarnpkg/cli-dist@4'))

    function start(directory) {
      mkdirSync((project = stage.file(directory)))
      write('package.json', '{ "private": true }')
      write(
        'app.mjs',
        `import { SharedCache } from 'hivecache'
        const options = { name: '${directory}', prune: '* * * * *', timeout: 20000, connectTimeout: 20000 }
        const cache = await SharedCache.open(options)
        console.log(await cache.incr('n'), await cache.get('n'), (await cache.stats()).client.sharedMemory)`,
      )
    }

    it('pnpm', async () => {
      start('pnpm')
      const env = {
        npm_config_update_notifier: 'false',
        npm_config_store_dir: stage.file('pnpm-store'),
        npm_config_cache_dir: stage.file('pnpm-cache'),
        npm_config_state_dir: stage.file('pnpm-state'),
      }
      await node([tool('pnpm/bin/pnpm.cjs'), 'add', '--ignore-scripts', tarball], { env })
      expect(await node(['app.mjs'])).to.equal('1 1 true\n')
    })

    it("Yarn, under Plug'n'Play", async () => {
      start('yarn')
      write('yarn.lock', '')
      const registry = (await run('npm', ['config', 'get', 'registry'])).trim()
      const env = {
        YARN_ENABLE_TELEMETRY: '0',
        YARN_ENABLE_SCRIPTS: '0',
        YARN_GLOBAL_FOLDER: stage.file('yarn-global'),
        YARN_NPM_REGISTRY_SERVER: registry,
        YARN_UNSAFE_HTTP_WHITELIST: new URL(registry).hostname,
      }
      const yarn = (...args) => node([tool('@yarnpkg/cli-dist/bin/yarn.js'), ...args], { env })
      await yarn('add', `hivecache@file:${tarball}`)
      expect(existsSync(join(project, 'node_modules'))).to.equal(false)
      expect(await yarn('node', 'app.mjs')).to.equal('1 1 true\n')
    })
  })

  describe('installed from its tarball', () => {
    before(() => install('from-tarball', tarball))

    it('runs in a cluster, with none of its optional peers', runsInACluster)

    it('reads from shared memory', async () => {
      expect(await sharesMemory('whole')).to.equal(true)
    })

    it('passes publint and Are the Types Wrong', async () => {
      await bin('publint', tarball, '--strict')
      await bin('attw', tarball)
    })

    for (const format of ['esm', 'cjs']) {
      it(`runs in a cluster bundled as ${format}, with prune and with a daemon`, async () => {
        const outfile = stage.file(`whole.${format === 'esm' ? 'mjs' : 'cjs'}`)
        const entryPoints = [join(project, 'app.mjs')]
        await build({ entryPoints, bundle: true, platform: 'node', format, outfile })
        for (const options of [{}, { prune: '* * * * *' }, { name: `bundled ${format}` }]) {
          const env = { OPTIONS: JSON.stringify({ connectTimeout: 20_000, ...options }) }
          expect(await node([outfile], { env })).to.equal('2 4\n')
        }
      })
    }

    describe('beside its hosts', () => {
      before(() => {
        for (const host of HOSTS)
          symlinkSync(join(ROOT, 'node_modules', host), join(project, 'node_modules', host))
      })

      it('loads every subpath both ways, with the same names', async () => {
        const source = `for (const path of ${JSON.stringify(SUBPATHS)}) import(path).then((imported) => {
          for (const name in imported) if (!['default', 'module.exports'].includes(name) && !require(path)[name]) throw new Error(path + name)
          console.log(path)
        })`
        expect((await node(['-e', source])).trim().split('\n')).to.have.members(SUBPATHS)
      })

      it('works in Jest workers', async () => {
        for (const name of 'ab')
          write(
            `jest/${name}.test.js`,
            `const { SharedCache } = require('hivecache')\n${runnerTests('jest')}`,
          )
        // With a limit on their memory, Jest uses workers however few the tests.
        write('jest.config.json', JSON.stringify({ roots: ['jest'], workerIdleMemoryLimit: '1GB' }))
        await bin('jest', '--maxWorkers', '2', '--no-cache')
      })

      for (const pool of ['forks', 'threads']) {
        it(`works in Vitest's ${pool}`, async () => {
          const imports =
            "import { SharedCache } from 'hivecache'\nimport { expect, test, vi } from 'vitest'\n"
          for (const name of 'ab') write(`vitest/${name}.test.mjs`, imports + runnerTests('vi'))
          expect(await bin('vitest', 'run', '--dir', 'vitest', '--pool', pool)).to.include(
            '4 passed',
          )
        })
      }

      const RESOLUTIONS = { node16: ['node16', ['mts', 'cts']], bundler: ['esnext', ['ts']] }
      for (const [moduleResolution, [module, extensions]] of Object.entries(RESOLUTIONS)) {
        it(`has true types under ${moduleResolution} resolution`, async () => {
          const source = readFileSync(join(ROOT, 'test/fixtures/types.ts'), 'utf8')
          for (const extension of extensions)
            write(`${moduleResolution}/types.${extension}`, source)
          const compilerOptions = {
            module,
            moduleResolution,
            strict: true,
            noEmit: true,
            target: 'es2022',
            types: ['node'],
          }
          write(`${moduleResolution}/tsconfig.json`, JSON.stringify({ compilerOptions }))
          await bin('tsc', '-p', moduleResolution)
        })
      }
    })
  })
})
