import { spawnSync } from 'node:child_process'
import { mkdirSync, readFileSync, readlinkSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { readProc, signal } from '../support/processes.js'
import { ROOT, unshared, useStage } from '../support/stage.js'
import { range, rejects, until } from '../support/tools.js'

const HOUR = 3_600_000

describe('in a hard environment', function () {
  this.timeout(60_000)
  const stage = useStage()

  /** Makes these calls of `node:fs`, and the binding of a socket if asked, fail as such a disk would. */
  function failDisk(s, code, names, sockets) {
    const fail = () => {
      throw Object.assign(new Error(code), { code })
    }
    for (const name of names) s.require('fs')[name] = fail
    if (sockets) s.require('net').Server.prototype.listen = fail
    s.require('module').syncBuiltinESMExports()
  }

  async function sharesMemory(primary) {
    const [own, cache] = [await primary.cache(), await (await primary.fork()).cache()]
    for (const value of [1, 2]) {
      await own.set('k', value)
      expect([await cache.get('k'), await cache.get('k')]).to.eql([value, value])
    }
    expect((await cache.stats()).client).to.include({ nearHits: 4, failures: 0 })
  }

  it('a read-only directory leaves a cluster on its own channel, with one warning', async () => {
    const primary = await stage.process()
    await primary.run(failDisk, 'EROFS', ['mkdirSync', 'writeSync'], true)
    await sharesMemory(primary)
    expect((await primary.warnings()).map(({ code }) => code)).to.eql(['ERR_CACHE_DIRECTORY'])
  })

  it('a primary that could not listen at first does so later', async () => {
    const primary = await stage.process()
    await primary.run(async (s) => {
      const stub = s
        .require('sinon')
        .stub(s.require('net').Server.prototype, 'listen')
        .throws(new Error('EMFILE'))
      await s.serve()
      stub.restore()
    })
    expect(await (await (await primary.thread()).cache()).set('k', 1)).to.equal(true)
  })

  it('a full disk does not concern it', async () => {
    const primary = await stage.process()
    await primary.run(failDisk, 'ENOSPC', ['writeSync'])
    await sharesMemory(primary)
  })

  it('a client of a daemon is told that the directory cannot be written', async () => {
    const client = await stage.process()
    await client.run(failDisk, 'EROFS', ['writeFileSync'])
    await rejects(
      client.cache({ name: 'test' }),
      'ERR_CACHE_DIRECTORY',
      /cannot be written.*HIVECACHE_DIR/,
    )
  })

  describe('on a real file system', () => {
    /** Options for a process that, with its children, has a tmpfs of its own as the runtime directory. */
    function mounted(test, options) {
      mkdirSync(stage.runtime)
      const script = `mount -t tmpfs -o mode=700,${options} none "${stage.runtime}" && exec "$@"`
      // Where this is skipped, the tests above still fake the same faults.
      return unshared(test, '--mount', 'sh', '-c', script, 'sh')
    }

    const DISKS = { 'read-only': 'ro', 'out of inodes': 'nr_inodes=1', 'out of space': 'size=4k' }
    for (const [state, options] of Object.entries(DISKS)) {
      it(`that is ${state}, a cluster still shares its memory`, async function () {
        await sharesMemory(await stage.process(mounted(this, options)))
      })
    }

    it('that fills up later, near reads go on, and stay right', async function () {
      const { primary, workers } = await stage.cluster(1, mounted(this, 'size=1m'))
      const [own, cache] = [await primary.cache(), await workers[0].cache()]
      await own.set('k', 0)
      await cache.get('k')
      const fill = (s, path) => s.require('fs').writeFileSync(path, Buffer.alloc(2 ** 21))
      await rejects(primary.run(fill, join(stage.runtime, 'filler')), /ENOSPC/)
      for (const value of [1, 2]) {
        await own.set('k', value)
        expect([await cache.get('k'), await cache.get('k')]).to.eql([value, value])
      }
      expect((await cache.stats()).client).to.include({ nearHits: 5, failures: 0 })
    })

    it('that is read-only, a client of a daemon is told so', async function () {
      const client = await stage.process(mounted(this, 'ro'))
      await rejects(client.cache({ name: 'test' }), 'ERR_CACHE_DIRECTORY', /EROFS.*HIVECACHE_DIR/)
    })
  })

  describe('as pid 1', () => {
    const asInit = (test) => unshared(test, '--pid', '--fork', '--kill-child', '--mount-proc')

    /** Signals the child of `unshare`, and resolves to its exit code. */
    async function end(child, name) {
      const isInit = (pid) => new RegExp(`PPid:\\s+${child.pid}\\n`).test(readProc(pid, 'status'))
      signal(stage.processes().find(isInit), name)
      return (await child.done).code
    }

    async function saved(snapshot) {
      await stage.daemon('next', { snapshot })
      return (await (await stage.process()).cache({ name: 'next', autostart: false })).get('k')
    }

    for (const [name, signalName, code] of [
      [undefined, 'SIGTERM', 143],
      ['test', 'SIGINT', 130],
    ]) {
      it(`a ${name ? 'daemon' : 'primary'} exits at ${signalName}, with its snapshot`, async function () {
        const [owner, snapshot] = [await stage.process(asInit(this)), stage.file('snapshot')]
        await owner.run((s, options) => s.serve(options).then(() => {}), { name, snapshot })
        await (await owner.cache({ name })).set('k', 1)
        expect([owner.pid, await end(owner.child, signalName), await saved(snapshot)]).to.eql([
          1,
          code,
          1,
        ])
      })
    }

    it('the command exits at SIGTERM, with its snapshot', async function () {
      const [command, ...flags] = asInit(this).prefix
      const [cli, snapshot] = [join(ROOT, 'dist/esm/cli/hivecache.js'), stage.file('snapshot')]
      const serve = ['serve', '--name', 'test', '--snapshot', snapshot]
      const child = stage.spawn(command, [...flags, process.execPath, cli, ...serve])
      await until(() => child.output.stdout.includes('(pid 1)'))
      await (await (await stage.process()).cache({ name: 'test', autostart: false })).set('k', 1)
      expect([await end(child, 'SIGTERM'), await saved(snapshot)]).to.eql([0, 1])
    })
  })

  it("systemd enables the docs' unit", async function () {
    if (spawnSync('systemctl', ['--version']).status !== 0) this.skip()
    const [, unit] = /```ini\n([^]*?)```/.exec(
      readFileSync(join(ROOT, 'docs/deploying.md'), 'utf8'),
    )
    const units = 'etc/systemd/system'
    mkdirSync(stage.file(units), { recursive: true })
    stage.file(`${units}/hivecache.service`, unit)
    await stage.spawn('systemctl', ['--root', stage.directory, 'enable', 'hivecache']).done
    const link = stage.file(`${units}/multi-user.target.wants/hivecache.service`)
    expect(readlinkSync(link)).to.equal(`/${units}/hivecache.service`)
  })

  for (const side of ['owner', 'client']) {
    it(`a client connects, and gets the shared memory, once the ${side} has descriptors again`, async () => {
      const few = { prefix: ['sh', '-c', 'ulimit -n 200 && exec "$@"', 'sh'] }
      const [owner, client] = [await stage.daemon('test', {}, few), await stage.process(few)]
      const starved = side === 'owner' ? owner : client
      const starve = (s) => {
        s.descriptors = []
        s.rejects(
          Promise.resolve().then(() =>
            s.range(999, () => s.descriptors.push(s.require('fs').openSync('/dev/null'))),
          ),
        )
      }
      const relieve = (s) => s.descriptors.forEach((fd) => s.require('fs').closeSync(fd))
      await starved.run(starve)
      const options = { name: 'test', autostart: false, connectTimeout: 300, timeout: 1000 }
      const hasty = await client.cache(options, { open: false })
      expect(await hasty.set('k', 1)).to.equal(undefined)
      await starved.run(relieve)
      await until(() => hasty.set('k', 1))
      const cache = await client.cache({ name: 'test', autostart: false })

      await starved.run(starve)
      for (const value of [2, 3])
        expect([await cache.set('k', value), await cache.get('k'), await cache.get('k')]).to.eql([
          true,
          value,
          value,
        ])
      await starved.run(relieve)
      await until(async () => (await cache.get('k'), (await cache.stats()).client.nearHits > 0))
    })
  }

  it('jumps of the wall clock move no TTL, and revert no setting', async () => {
    const { primary, workers } = await stage.cluster(1)
    const cache = await workers[0].cache({ max: 5 })
    await cache.set('k', 1, { ttl: HOUR })
    for (const [i, jump] of [9 * HOUR, -20 * HOUR].entries()) {
      for (const actor of [primary, ...workers]) await actor.run((s, ms) => s.clock.jump(ms), jump)
      expect([await cache.get('k'), await cache.get('k')]).to.eql([1, 1])
      expect(await cache.getRemainingTTL('k')).to.be.within(0.9 * HOUR, HOUR)
      await cache.configure({ max: 6 + i })
      expect((await cache.configure()).max).to.equal(6 + i)
    }
  })

  it('near reads work where code may not be compiled', async () => {
    const { workers } = await stage.cluster(1)
    const cache = await workers[0].cache()
    const values = await cache.use(async (cache) => {
      globalThis.Function = class {
        constructor() {
          throw new EvalError('Code generation from strings disallowed')
        }
      }
      await cache.set('k', { nested: { n: 1 } })
      const values = []
      for (let i = 0; i < 100; i++) values.push((await cache.get('k')).nested.n++)
      return values
    })
    expect([values, (await cache.stats()).client.nearHits]).to.eql([range(100, () => 1), 100])
  })
})
