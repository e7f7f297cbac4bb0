import { createHash } from 'node:crypto'
import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { expect } from 'chai'
import { readProc } from '../support/processes.js'
import { ACTOR, ROOT, useStage } from '../support/stage.js'
import { until } from '../support/tools.js'

describe('under PM2', function () {
  this.timeout(120_000)
  // Hooks run in this order, and PM2 would restart what the stage ends.
  afterEach(() => pm2('kill'))
  const stage = useStage()

  async function pm2(...args) {
    const result = await stage.pm2(...args)
    expect(result.code, result.stdout + result.stderr).to.equal(0)
  }

  /** Runs a PM2 command, and resolves to the instances that it starts. */
  async function started(count, ...args) {
    const before = new Set(stage.actors)
    await pm2(...args)
    const fresh = () => stage.actors.filter((actor) => !before.has(actor))
    await until(() => fresh().length === count, 60_000)
    return fresh()
  }

  function start(name, exec_mode, instances, more) {
    const app = { name, script: ACTOR, exec_mode, instances, ...more }
    const config = JSON.stringify({ apps: [app] })
    return started(instances, 'start', stage.file(`${name}.json`, config))
  }

  const count = (actors, options) =>
    Promise.all(actors.map(async (actor) => (await actor.cache(options)).incr('n'))).then((all) =>
      all.sort(),
    )

  for (const mode of ['fork', 'cluster']) {
    it(`an app in ${mode} mode has one cache, warm through reload, restart and scale`, async () => {
      expect(await count(await start('app', mode, 2))).to.eql([1, 2])
      expect(await count(await started(2, 'reload', 'app'))).to.eql([3, 4])
      expect(await count(await started(2, 'restart', 'app'))).to.eql([5, 6])
      expect(await count(await started(1, 'scale', 'app', '3'))).to.eql([7])
      await stage.theDaemon()
    })
  }

  it('two apps are separate unless they share a name, and the command finds each', async () => {
    const apps = [...(await start('one', 'cluster', 1)), ...(await start('two', 'fork', 1))]
    expect(await count(apps)).to.eql([1, 1])
    expect(await count(apps, { name: 'both' })).to.eql([1, 2])
    const cli = [join(ROOT, 'dist/esm/cli/hivecache.js'), 'get', 'n', '--name', 'two']
    expect(await stage.spawn(process.execPath, cli).done).to.include({ stdout: '1\n' })
  })

  const hivecache = (...args) =>
    stage.spawn(process.execPath, [join(ROOT, 'dist/esm/cli/hivecache.js'), ...args]).done

  /** Makes a project whose program is an actor. With `start`, it has a package.json, always of one name. */
  function project(folder, script, start) {
    const path = stage.file(join(folder, script))
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, `import(${JSON.stringify(ACTOR)})`)
    const manifest = JSON.stringify({ name: 'app', scripts: { start } })
    if (start) stage.file(join(folder, 'package.json'), manifest)
    return stage.file(folder)
  }

  async function startIn(cwd, ...args) {
    Object.assign(stage.env, { npm_config_update_notifier: 'false', npm_config_logs_max: '0' })
    const before = new Set(stage.actors)
    const result = await stage.pm2In(cwd, 'start', ...args)
    expect(result.code, result.stdout + result.stderr).to.equal(0)
    return until(() => stage.actors.find((actor) => !before.has(actor)), 60_000)
  }

  const NEXT = 'node_modules/next/dist/bin/next'
  // Given a bare `npm` a second time, PM2 restarts the first app. With a path and --force it starts another.
  const bins = process.env.PATH.split(delimiter)
  const NPM = bins.map((folder) => join(folder, 'npm')).find((path) => existsSync(path))
  const UNNAMED = [
    { script: 'server.js', args: ['server.js'] },
    { script: 'dist/main.js', args: ['dist/main.js', '-i', '1'], start: 'node dist/main.js' },
    { script: 'index.js', args: [NPM, '--force', '--', 'start'], start: 'node index.js' },
    { script: 'index.js', args: ['node index.js', '--force'] },
    { script: 'dist/main.js', args: ['node dist/main.js', '--force'] },
    { script: NEXT, args: [NEXT, '--', 'start'], start: 'next start' },
  ]
  for (const { script, args, start } of UNNAMED) {
    it(`two apps started as ${JSON.stringify(args)} are apart, and warm in a new release`, async () => {
      function deploy(app, release) {
        const current = stage.file(`${app}/current`)
        const folder = project(`${app}/releases/${release}`, script, start)
        rmSync(current, { force: true })
        symlinkSync(folder, current)
        return startIn(current, ...args)
      }
      const [shop, blog] = [await deploy('shop', 1), await deploy('blog', 1)]
      await (await shop.cache()).set('k', 'shop')
      expect(await (await blog.cache()).get('k')).to.equal(undefined)
      await pm2('delete', '0')
      await shop.ended
      expect(await (await (await deploy('shop', 2)).cache()).get('k')).to.equal('shop')
    })
  }

  it('the command shows whose each daemon is, and how to choose between apps of one name', async () => {
    const folders = [project('blog', 'server.js'), project('shop', 'server.js')]
    for (const folder of folders) {
      const app = await startIn(folder, 'server.js')
      await (await app.cache()).set('k', folder)
      await app.cache({ name: 'both' })
    }
    const apps = folders.map((folder) => ({ name: 'server', folder }))
    const listed = JSON.parse((await hivecache('list', '--json')).stdout)
    expect(listed.map(({ apps }) => apps)).to.have.deep.members([apps, [apps[0]], [apps[1]]])
    const [{ stdout }, { code, stderr }] = [
      await hivecache('list'),
      await hivecache('status', '--name', 'server'),
    ]
    expect(code).to.equal(2)
    for (const folder of folders) {
      const name = new RegExp(`--name (\\S+) for server in ${folder} `).exec(stderr)[1]
      expect(stdout).to.match(new RegExp(`^${name} +server in ${folder} +daemon`, 'm'))
      expect((await hivecache('get', 'k', '--name', name)).stdout).to.equal(`${folder}\n`)
    }
  })

  it('an app with a name has the daemon name of release 0.1.0, and is empty after a stop', async () => {
    const start = (folder) => startIn(project(folder, 'server.js'), 'server.js', '--name', 'shop')
    expect(await count([await start('here')])).to.eql([1])
    const identity = JSON.stringify([stage.file('pm2'), 'default', 'shop'])
    const hash = createHash('sha256').update(identity, 'utf16le').digest('hex').slice(0, 8)
    const { stdout } = await hivecache('status', '--name', 'shop', '--json')
    expect(JSON.parse(stdout).name).to.equal(`pm2-shop-${hash}`)
    await pm2('delete', 'shop')
    expect(await count([await start('there')])).to.eql([2])
    await pm2('delete', 'shop')
    expect((await hivecache('stop', '--name', 'shop')).code).to.equal(0)
    expect(await count([await start('there')])).to.eql([1])
  })

  it("a script that gives an app's name is told how to reach the app's cache", async () => {
    const [app] = await start('shop', 'fork', 1)
    await (await app.cache()).set('k', 'of the app')
    const script = await stage.process()
    await script.cache({ name: 'blog' })
    await script.cache({ name: 'shop', namespace: 'other' })
    await (await script.cache({ name: 'shop' })).set('k', 'of the script')
    const [warning, ...others] = await script.warnings()
    expect([warning.code, others]).to.eql(['HIVECACHE_PM2_NAME', []])
    const [, name] = /\{ name: "(.*?)" \}/.exec(warning.message)
    expect(await (await script.cache({ name })).get('k')).to.equal('of the app')
    const { stdout, stderr } = await hivecache('get', 'k', '--name', 'shop')
    expect(stdout).to.equal('of the script\n')
    expect(stderr).to.include(`--name ${name} for shop`)

    // Once the app uses that name too, nothing is amiss.
    await app.cache({ name: 'shop' })
    expect(await app.warnings()).to.eql([])
    expect((await hivecache('get', 'k', '--name', 'shop')).stderr).to.equal('')
  })

  for (const mode of ['fork', 'cluster']) {
    it(`max_memory_restart spares an app in ${mode} mode that reads a larger cache`, async () => {
      stage.env.PM2_WORKER_INTERVAL = '50'
      const [app] = await start('app', mode, 1, { max_memory_restart: '200M' })
      const cache = await app.cache()
      await cache.set('small', 1)
      expect([await cache.get('small'), (await cache.stats()).client.nearHits]).to.eql([1, 1])

      const daemon = await stage.theDaemon()
      const { name } = JSON.parse((await hivecache('status', '--json')).stdout)
      const writer = await (await stage.process()).cache({ name })
      await writer.use(async (cache) => {
        for (let i = 0; i < 2400; i++) await cache.set(i, String(i).padEnd(100_000))
      })
      const reading = cache.use(async (cache) => {
        let right = 0
        for (let i = 0; i < 2400; i++) right += parseInt(await cache.get(i)) === i
        return right
      })
      expect(await Promise.race([reading, app.ended.then(() => 'restarted')])).to.equal(2400)
      expect(readProc(app.pid, 'maps')).not.to.include('memfd:hivecache')
      expect((await hivecache('status')).stdout).to.match(/socket, .*max_memory_restart of 200 MiB/)

      // The limit is in force, and the daemon, which is above it, is none of PM2's business.
      void app.run((s) => void (s.ballast = Buffer.alloc(200 * 2 ** 20, 1)))
      await app.ended
      expect([await stage.theDaemon(), await writer.size()]).to.eql([daemon, 2401])
    })
  }

  const compatCount = (s) => new (s.require('hivecache/compat'))({ timeout: 20_000 }).incr('n')

  it("compat uses the daemon in cluster mode, and the app's own primary in fork mode", async () => {
    const instances = await start('clustered', 'cluster', 2)
    expect([await instances[0].run(compatCount), await instances[1].run(compatCount)]).to.eql([
      1, 2,
    ])

    const [primary, other] = await start('forked', 'fork', 2)
    expect([await primary.run(compatCount), await other.run(compatCount)]).to.eql([1, 1])
    expect(await (await primary.fork()).run(compatCount)).to.equal(2)
    await stage.theDaemon()
  })

  it('the example counts visits across its instances', async () => {
    const example = join(ROOT, 'examples/pm2/ecosystem.config.cjs')
    stage.env.PORT = '0'
    await pm2('start', example)
    // PM2's command can end before an instance has opened its log.
    const log = stage.file('pm2/logs/visits-out-0.log')
    const port = await until(
      () => existsSync(log) && /port (\d+)\n/.exec(readFileSync(log, 'utf8'))?.[1],
      60_000,
    )
    const visit = () =>
      fetch(`http://127.0.0.1:${port}`, { headers: { connection: 'close' } }).then((r) => r.json())
    const visits = [await visit(), await visit(), await visit()]
    expect(visits.map(({ visits }) => visits)).to.eql([1, 2, 3])
  })
})
