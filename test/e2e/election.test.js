/** One owner for a name, across mount namespaces, versions of Node, releases and systems. */
import { existsSync, mkdirSync, readdirSync, renameSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { onOtherNode } from '../support/other-node.js'
import { restrictedTo } from '../support/permissions.js'
import { RELEASES, useRelease } from '../support/released.js'
import { ACTOR, ROOT, unshared, useStage } from '../support/stage.js'
import { rejects } from '../support/tools.js'

const DAEMON = { name: 'test', autostart: false }

describe('the owner of a name', function () {
  this.timeout(60_000)
  const releases = RELEASES.map(useRelease)
  const stage = useStage()
  const programOf = (age) => releases.find(({ version }) => version === age)?.actor ?? ACTOR
  const serve = (actor) => actor.run((s) => s.serve({ name: 'test' }).then(() => {}))

  describe('with a private temp directory', () => {
    /** As systemd's PrivateTmp does, this mounts a folder of the same file system over the shared one. */
    function inPrivate(test, folder) {
      for (const name of [folder, 'tmp']) mkdirSync(stage.file(name), { recursive: true })
      const script = `mount --bind "${stage.file(folder)}" "${stage.file('tmp')}" && exec "$@"`
      const env = { HIVECACHE_DIR: '', TMPDIR: stage.file('tmp') }
      return { ...unshared(test, '--mount', 'sh', '-c', script, 'sh'), env }
    }

    for (const age of ['new', ...RELEASES]) {
      it(`starts beside a ${age} daemon of that name and path`, async function () {
        const first = await stage.daemon(
          'test',
          {},
          { ...inPrivate(this, 'a'), program: programOf(age) },
        )
        const second = await (await stage.process(inPrivate(this, 'b'))).cache({ name: 'test' })
        expect([await (await first.cache(DAEMON)).incr('n'), await second.incr('n')]).to.eql([1, 1])
      })
    }

    it('starts beside a stopped one, and keeps its own name when its directory goes', async function () {
      await (await stage.daemon('test', {}, inPrivate(this, 'a'))).pause()
      await (await stage.daemon('test', {}, inPrivate(this, 'b'))).pause()
      renameSync(stage.file('b/hivecache-0'), stage.file('b/gone'))
      await rejects(stage.daemon('test', {}, inPrivate(this, 'b')), 'ERR_CACHE_ALREADY_SERVED')
    })
  })

  describe('while it is stopped and its directory is emptied', () => {
    async function keepsName(owner, rival) {
      await serve(owner)
      await owner.pause()
      stage.emptyRuntime()
      await rejects(serve(rival), 'ERR_CACHE_ALREADY_SERVED')
    }

    /** A process that pads abstract names as Node 20 does. */
    async function padding(age) {
      const actor = await stage.process({ program: programOf(age) })
      await actor.run((s) => {
        const { prototype } = s.require('net').Server
        const { listen } = prototype
        prototype.listen = function ({ path, ...options }, done) {
          return listen.call(
            this,
            { ...options, path: path[0] === '\0' ? path.padEnd(108, '\0') : path },
            done,
          )
        }
      })
      return actor
    }

    for (const age of ['new', ...RELEASES]) {
      it(`keeps the name from a ${age} rival that pads names`, async () =>
        keepsName(await stage.process(), await padding(age)))

      it(`keeps the name if it is ${age} and pads names`, async () =>
        keepsName(await padding(age), await stage.process()))
    }

    for (const age of RELEASES) {
      it(`keeps the name if it is of release ${age}`, async () =>
        keepsName(await stage.process({ program: programOf(age) }), await stage.process()))

      it(`keeps the name from a rival of release ${age}`, async () =>
        keepsName(await stage.process(), await stage.process({ program: programOf(age) })))
    }

    it('keeps the name from a rival on another Node', async function () {
      await keepsName(await stage.process(), await stage.process(onOtherNode(this)))
    })

    it('keeps the name from a rival that may not read /proc', async () =>
      keepsName(
        await stage.process(),
        await stage.process({ execArgv: restrictedTo([stage.runtime]) }),
      ))
  })

  for (const age of RELEASES) {
    it(`is found and then succeeded by release ${age}, if its socket is a hard link`, async () => {
      const daemon = await stage.daemon('test', {}, { execArgv: restrictedTo([stage.runtime]) })
      const old = await stage.process({ program: programOf(age) })
      const cache = await old.cache(DAEMON)
      expect(await cache.incr('n')).to.equal(1)
      await rejects(serve(old), 'ERR_CACHE_ALREADY_SERVED')
      await daemon.kill()
      await serve(old)
      expect(await (await (await stage.process()).cache(DAEMON)).incr('n')).to.equal(1)
    })
  }

  describe('where a full backlog refuses connections, as on macOS', () => {
    /** A process that listens with a small backlog, and is told ECONNREFUSED where Linux says EAGAIN. */
    async function onMac() {
      const actor = await stage.process()
      await actor.run((s) => {
        Object.defineProperty(process, 'platform', { value: 'darwin' })
        const { Server, Socket } = s.require('net')
        const [{ listen }, { destroy }] = [Server.prototype, Socket.prototype]
        Server.prototype.listen = function (options, done) {
          return listen.call(this, { ...options, backlog: 1 }, done)
        }
        Socket.prototype.destroy = function (error) {
          if (error?.code === 'EAGAIN') ((error.code = 'ECONNREFUSED'), s.gate('refused').open())
          return destroy.call(this, error)
        }
      })
      return actor
    }

    const fileEnding = (suffix) =>
      join(
        stage.runtime,
        readdirSync(stage.runtime).find((file) => file.endsWith(suffix)),
      )

    async function stalled() {
      const [owner, other] = [await onMac(), await onMac()]
      await serve(owner)
      await (await owner.cache(DAEMON)).set('k', 1)
      await owner.pause()
      await other.run((s, path) => {
        s.range(5, () =>
          s
            .require('net')
            .connect(path)
            .on('error', () => {}),
        )
        return s.gate('refused')
      }, fileEnding('.sock'))
      return { owner, other }
    }

    it('is not replaced by a rival, nor by a client, until it has died', async () => {
      const { owner, other } = await stalled()
      await rejects(serve(other), 'ERR_CACHE_ALREADY_SERVED')
      const hasty = other.cache({ name: 'test', connectTimeout: 1000, timeout: 100 })
      await rejects(hasty, 'ERR_CACHE_UNAVAILABLE')
      expect(readdirSync(stage.runtime).filter((file) => /\.(starting|log)$/.test(file))).to.eql([])
      const cli = [join(ROOT, 'dist/esm/cli/hivecache.js'), 'list']
      expect((await stage.spawn(process.execPath, cli).done).stdout).to.include('does not answer')
      owner.signal('SIGCONT')
      expect(await (await other.cache(DAEMON)).get('k')).to.equal(1)
      await owner.kill()
      expect(await (await (await onMac()).cache({ name: 'test' })).incr('k')).to.equal(1)
    })

    it('is replaced once a later process has its pid', async function () {
      if (!existsSync('/bin/ps')) this.skip()
      const [owner, other] = [await onMac(), await onMac()]
      await serve(owner)
      await owner.kill()
      const reused = fileEnding('.claim').replace(`-${owner.pid}.claim`, `-${other.pid}.claim`)
      renameSync(fileEnding('.claim'), reused)
      utimesSync(reused, 1000, 1000)
      await serve(other)
      expect(existsSync(reused)).to.equal(false)
    })
  })
})
