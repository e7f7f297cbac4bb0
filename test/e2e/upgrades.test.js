/** What `npm install`, `pm2 reload` and `hivecache restart` do to a daemon that is running. */
import { cpSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { startCounting, startIn } from '../support/hand-over.js'
import { RELEASES, useRelease } from '../support/released.js'
import { SAMPLES } from '../support/samples.js'
import { ACTOR, ROOT, useStage } from '../support/stage.js'
import { range, until } from '../support/tools.js'

const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))
const APP = { name: 'app', failsafe: 'reject' }
const UNHARMED = { failures: [], isExact: true }

describe('upgrades', function () {
  this.timeout(120_000)
  const releases = RELEASES.map(useRelease)
  const [first, ...handingOver] = releases
  // Hooks run in this order, and PM2 would restart what the stage ends.
  let usesPm2
  beforeEach(() => (usesPm2 = false))
  afterEach(() => usesPm2 && stage.pm2('kill'))
  const stage = useStage()

  /** Installs today's build under a version, and returns the program of an actor that uses it. */
  function install(version, folder = version) {
    const root = stage.file(folder)
    rmSync(root, { recursive: true, force: true })
    mkdirSync(root)
    for (const part of ['dist', 'test/support'])
      cpSync(join(ROOT, part), join(root, part), { recursive: true })
    symlinkSync(join(ROOT, 'node_modules'), join(root, 'node_modules'))
    writeFileSync(join(root, 'package.json'), JSON.stringify({ ...manifest, version }))
    const core = join(root, 'dist/esm/core.js')
    writeFileSync(core, readFileSync(core, 'utf8').replaceAll(manifest.version, version))
    return join(root, 'test/support/actor.js')
  }

  const hivecache = (...args) =>
    stage.spawn(process.execPath, [join(ROOT, 'dist/esm/cli/hivecache.js'), ...args]).done
  const daemonOtherThan = (pid) =>
    until(() => {
      const daemons = stage.daemons()
      return daemons.length === 1 && daemons[0] !== pid && daemons[0]
    }, 60_000)
  const messagesOf = async (actor) => (await actor.warnings()).map(({ message }) => message)

  it('restart replaces a daemon under traffic, and the new one can be replaced in turn', async () => {
    const client = await stage.process()
    const cache = await client.cache(APP)
    await cache.set('k', { at: new Date(1) })
    let pid = await stage.theDaemon()
    await client.run(startCounting, 'app')
    for (let i = 0; i < 2; i++) {
      const { stdout, stderr } = await hivecache('restart', '--json')
      const oldPid = pid
      pid = await daemonOtherThan(oldPid)
      expect(JSON.parse(stdout), stderr).to.include({ oldPid, pid, release: manifest.version })
    }
    expect(await client.run((s) => s.stopCounting())).to.eql(UNHARMED)
    expect([await cache.get('k'), await messagesOf(client)]).to.eql([{ at: new Date(1) }, []])
  })

  for (const release of releases) {
    it(`a client of release ${release.version} works through a restart`, async () => {
      await (await stage.process()).cache(APP)
      await stage.theDaemon()
      const old = await stage.process({ program: release.actor })
      await old.run(startCounting, 'app')
      expect(await hivecache('restart')).to.include({ code: 0 })
      expect(await old.run((s) => s.stopCounting())).to.eql(UNHARMED)
      await stage.theDaemon()
    })
  }

  for (const release of handingOver) {
    it(`a daemon of release ${release.version} hands everything over, under its own client's traffic`, async () => {
      const old = await stage.process({ program: release.actor })
      const oldCache = await old.cache({ ...APP, policy: 's3-fifo', max: 5000 })
      await oldCache.setMany(range(3000, (i) => [`row ${i}`, { i, at: new Date(i) }]))
      await oldCache.setMany(SAMPLES)
      await oldCache.set('tagged', [1], { ttl: 3_600_000, size: 7, tags: ['t'] })
      const before = await oldCache.entries()
      const oldPid = await stage.theDaemon()
      await old.run(startCounting, 'app')

      const cache = await (await stage.process()).cache(APP)
      await daemonOtherThan(oldPid)
      expect(await old.run((s) => s.stopCounting())).to.eql(UNHARMED)
      for (const each of [cache, oldCache]) {
        expect([await each.entries(), await messagesOf(each.actor)]).to.eql([before, []])
      }
      expect(await cache.configure()).to.include({ policy: 's3-fifo', max: 5000 })
      expect(await cache.getRemainingTTL('tagged')).to.be.within(3_000_000, 3_600_000)
      expect(await cache.deleteByTag('t')).to.equal(1)
    })

    it(`a daemon hands everything back to release ${release.version}`, async () => {
      const cache = await (await stage.process()).cache(APP)
      await cache.setMany([...SAMPLES, ...range(3000, (i) => [`row ${i}`, { i }])], { tags: ['t'] })
      const [before, pid] = [await cache.entries(), await stage.theDaemon()]
      // A client of this release would replace the older daemon at once.
      await cache.close()
      const command = join(release.root, 'dist/esm/cli/hivecache.js')
      expect(await stage.spawn(process.execPath, [command, 'restart']).done).to.include({ code: 0 })
      await daemonOtherThan(pid)
      const oldCache = await (await stage.process({ program: release.actor })).cache(APP)
      expect(await oldCache.entries()).to.eql(before)
      expect(await oldCache.deleteByTag('t')).to.equal(before.length)
    })
  }

  it('daemons hand over more keys and tags than their heaps could hold, with a listing open', async () => {
    const small = () => stage.process({ execArgv: ['--max-old-space-size=32'] })
    const [old, next, client] = await Promise.all([small(), small(), stage.process()])
    await startIn(old, { name: 'app' })
    const cache = await client.cache({ ...APP, autostart: false, timeout: 60_000 })
    await cache.use(async (cache, s) => {
      const long = (i) => `${i}`.padEnd(1000)
      for (let from = 0; from < 50_000; from += 1000)
        await Promise.all(s.range(1000, (i) => cache.set(long(from + i), 1, { tags: [long(i)] })))
      await (s.entries = cache[Symbol.asyncIterator]()).next()
    })
    await startIn(next, { name: 'app', takeOver: 'restart' })
    const rest = await client.run(async (s) => {
      const numbers = []
      for await (const [key] of s.entries) numbers.push(Number(key))
      return numbers
    })
    expect(rest).to.eql(range(49_999).reverse())
    expect(await cache.deleteByTag('7'.padEnd(1000))).to.equal(50)
  })

  it('newer clients replace the daemon once, and older ones never replace theirs', async () => {
    const older = await (await stage.process()).cache(APP)
    await older.set('k', 1)
    const firstPid = await stage.theDaemon()
    const program = install('9.0.0')
    const actors = await Promise.all(range(3, () => stage.process({ program })))
    const newer = await Promise.all(actors.map((actor) => actor.cache(APP)))
    const second = await daemonOtherThan(firstPid)
    const late = await (await stage.process()).cache(APP)
    for (const cache of [older, ...newer, late]) {
      expect([await cache.get('k'), await messagesOf(cache.actor)]).to.eql([1, []])
    }
    expect(await stage.theDaemon()).to.equal(second)
  })

  it('npm install and pm2 reload are a whole upgrade', async () => {
    usesPm2 = true
    const apps = [
      { name: 'app', script: install('1.0.0', 'app'), exec_mode: 'cluster', instances: 2 },
    ]
    await stage.pm2('start', stage.file('app.json', JSON.stringify({ apps })))
    const before = await until(() => stage.actors.length === 2 && [...stage.actors], 60_000)
    const countIn = async (actor) => (await actor.cache({ failsafe: 'reject' })).incr('n')
    await Promise.all(before.map(countIn))
    const firstPid = await stage.theDaemon()
    const [{ name }] = JSON.parse((await hivecache('list', '--json')).stdout)
    const witness = await stage.process()
    await witness.run(startCounting, name)

    install('1.1.0', 'app')
    await stage.pm2('reload', 'app')
    const fresh = () => stage.actors.filter((actor) => ![...before, witness].includes(actor))
    await until(() => fresh().length === 2, 60_000)
    expect((await Promise.all(fresh().map(countIn))).sort()).to.eql([3, 4])
    await daemonOtherThan(firstPid)
    expect(await countIn(fresh()[0])).to.equal(5)
    expect(await witness.run((s) => s.stopCounting())).to.eql(UNHARMED)
  })

  const UNABLE = {
    'that a client of release 0.1.0 started': [
      async () => (await stage.process({ program: first.actor })).cache(APP),
      /cannot hand its entries over.*`hivecache stop`/,
    ],
    'that a supervisor runs on release 0.1.0': [
      () => stage.daemon('app', {}, { program: first.actor }),
      /restart it through whatever runs it/,
    ],
    'that a supervisor runs': [
      () => stage.daemon('app', {}, { program: ACTOR }),
      /restart it through whatever runs it/,
    ],
  }
  for (const [which, [start, advice]] of Object.entries(UNABLE)) {
    it(`a daemon ${which} keeps serving, and the advice fits it`, async () => {
      await start()
      const client = await stage.process({ program: install('9.0.0') })
      for (const count of [1, 2]) {
        const cache = await client.cache(APP)
        expect(await cache.incr('n')).to.equal(count)
        await cache.close()
      }
      const [message, ...others] = await messagesOf(client)
      expect(others).to.eql([])
      expect(message).to.include('It keeps serving').and.match(advice)
      const { code, stderr } = await hivecache('restart')
      expect([code, advice.test(stderr)], stderr).to.eql([4, true])
    })
  }

  it('a client that may not start a daemon says how to replace it', async () => {
    await (await stage.process()).cache(APP)
    const client = await stage.process({ program: install('9.0.0') })
    await client.cache({ ...APP, autostart: false })
    expect((await messagesOf(client)).join()).to.match(/runs hivecache .* `hivecache restart`/)
  })
})
