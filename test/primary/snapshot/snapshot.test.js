import {
  copyFileSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { SAMPLES } from '../../support/samples.js'
import { ROOT, useStage } from '../../support/stage.js'
import { rejects } from '../../support/tools.js'

const HOUR = 3_600_000
const FIXTURE = join(ROOT, 'test/fixtures/version-1.snapshot')

for (const name of [undefined, 'test']) {
  describe(`the snapshot of ${name ? 'a daemon' : 'a primary'}`, () => {
    const stage = useStage()
    const file = () => stage.file('cache.snapshot')

    async function start({ snapshot = file(), before = () => {} } = {}) {
      const owner = await stage.process()
      await owner.run(before)
      await owner.run((s, options) => s.serve(options).then((server) => void (s.server = server)), {
        name,
        snapshot,
      })
      const open = (options) => owner.cache({ name, ...(name && { autostart: false }), ...options })
      const exit = () => (void owner.run(() => process.exit()), owner.child.done)
      return {
        owner,
        open,
        exit,
        cache: await open(),
        close: () => owner.run((s) => s.server.close()),
      }
    }

    async function saved() {
      const { cache, exit } = await start()
      await cache.set('k', 'old')
      await exit()
    }

    it('keeps values, order, settings, deadlines, sizes and tags', async () => {
      const first = await start()
      await first.cache.setMany(SAMPLES)
      const other = await first.open({
        namespace: 'other\n',
        max: 9,
        maxSize: Infinity,
        prune: '0 3 * * *',
      })
      await other.set('long', 1, { ttl: 5 * HOUR, size: 3, tags: ['t'] })
      await other.set('short', 1, { ttl: HOUR, size: 4 })
      await first.close()
      expect(statSync(file()).mode & 0o777).to.equal(0o600)
      expect(readdirSync(stage.directory).filter((f) => f.startsWith('cache'))).to.eql([
        'cache.snapshot',
      ])

      const second = await start({ before: (s) => s.clock.jump(2 * 3_600_000) })
      const again = await second.open({ namespace: 'other\n' })
      expect(await second.cache.rentries()).to.eql(SAMPLES)
      expect(await again.configure()).to.include({ max: 9, maxSize: Infinity, prune: '0 3 * * *' })
      expect(Math.round((await again.getRemainingTTL('long')) / HOUR)).to.equal(3)
      expect([await again.get('short'), await again.calculatedSize()]).to.eql([undefined, 3])
      expect([await again.deleteByTag('t'), await second.owner.warnings()]).to.eql([1, []])
    })

    it('opens a version 1 file', async () => {
      copyFileSync(FIXTURE, file())
      const { cache, open } = await start()
      expect(await cache.rentries()).to.eql(SAMPLES)
      const other = await open({ namespace: 'other' })
      expect(await other.configure()).to.include({ max: 9, maxSize: Infinity, ttl: 60_000 })
      expect(await other.info('tagged')).to.deep.include({ value: 1, size: 3, tags: ['t'] })
      expect(await other.has('tagged')).to.equal(true)
    })

    for (const signal of ['SIGTERM', 'SIGINT']) {
      it(`is written at ${signal}, which still ends the process`, async () => {
        const { owner, cache } = await start()
        await cache.set('k', 1)
        owner.signal(signal)
        expect((await owner.child.done).signal).to.equal(signal)
        expect(await (await start()).cache.get('k')).to.equal(1)
      })
    }

    it('is written at a signal beside the snapshot of another owner in the process', async () => {
      const { owner, cache } = await start()
      const snapshot = stage.file('other.snapshot')
      await owner.run(
        (s, snapshot) => s.serve({ name: 'other', snapshot }).then(() => {}),
        snapshot,
      )
      await cache.set('k', 1)
      await owner.kill('SIGTERM')
      expect([existsSync(snapshot), await (await start()).cache.get('k')]).to.eql([true, 1])
    })

    it('leaves a signal to an application that handles it', async () => {
      const { owner, cache, exit } = await start({
        before: (s) => void process.on('SIGTERM', () => s.gate('term').open()),
      })
      owner.signal('SIGTERM')
      await owner.run((s) => s.gate('term'))
      await cache.set('k', 'after the signal')
      await exit()
      expect(await (await start()).cache.get('k')).to.equal('after the signal')
    })

    it('is written when the application handles a signal and then raises it again', async () => {
      const { owner, cache } = await start({
        before: () => void process.once('SIGTERM', () => setImmediate(process.kill, process.pid)),
      })
      await cache.set('k', 1)
      await owner.kill('SIGTERM')
      expect(await (await start()).cache.get('k')).to.equal(1)
    })

    it('brings nothing back after a crash', async () => {
      await saved()
      const second = await start()
      expect(await second.cache.delete('k')).to.equal(true)
      await second.owner.kill()
      expect(await (await start()).cache.size()).to.equal(0)
    })

    it('leaves no half-written file, and no old one, if the owner dies while it writes', async () => {
      await saved()
      const { owner, cache } = await start()
      await cache.set('k', 'new')
      void owner.run((s) => {
        s.require('fs').fsyncSync = () => process.kill(process.pid, 'SIGKILL')
        s.require('module').syncBuiltinESMExports()
        return s.server.close()
      })
      await owner.child.done
      expect(existsSync(file())).to.equal(false)
      const third = await start()
      expect([await third.cache.size(), await third.owner.warnings()]).to.eql([0, []])
    })

    const DAMAGE = {
      'cut short': [(text) => text.slice(0, -90), /checksum/],
      changed: [(text) => text.replace('1.5', '2.5'), /checksum/],
      newer: [(text) => text.replace('"version":1', '"version":2'), /version 2/],
      empty: [() => '', /not a hivecache snapshot/],
    }
    for (const [how, [damage, reason]] of Object.entries(DAMAGE)) {
      it(`is reported and left untouched if it is ${how}`, async () => {
        const text = damage(readFileSync(FIXTURE, 'utf8'))
        writeFileSync(file(), text)
        const { owner, cache, exit } = await start()
        expect([await cache.size(), await cache.set('k', 1)]).to.eql([0, true])
        expect((await owner.warnings())[0].message)
          .to.match(reason)
          .and.include(file())
        await exit()
        expect(readFileSync(file(), 'utf8')).to.equal(text)
      })
    }

    it('is not loaded after an owner that could not read it has served', async () => {
      await saved()
      const unable = await start({
        before: (s) => {
          s.require('fs').fstatSync = () => {
            throw new Error('EIO')
          }
          s.require('module').syncBuiltinESMExports()
        },
      })
      await unable.exit()
      const third = await start()
      expect(await third.cache.size()).to.equal(0)
      expect((await third.owner.warnings())[0].message).to.include('out of date')
    })

    it('is refused at the start if it could never be written', async () => {
      await rejects(
        start({ snapshot: stage.file('no/where') }),
        'ERR_CACHE_SNAPSHOT',
        /directory does not exist/,
      )
      await rejects(start({ snapshot: stage.directory }), 'ERR_CACHE_SNAPSHOT', /not a file/)
    })

    it('says so if it cannot be written at the end', async () => {
      const failing = (s) => {
        s.require('fs').fsyncSync = () => {
          throw new Error('disk full')
        }
        s.require('module').syncBuiltinESMExports()
      }
      const closed = await start()
      await closed.owner.run(failing)
      await rejects(closed.close(), 'ERR_CACHE_SNAPSHOT', /disk full/)
      const exiting = await start()
      await exiting.owner.run(failing)
      expect((await exiting.exit()).stderr).to.include('disk full')
    })

    if (name) {
      it('is not loaded once a daemon without it has served the name', async () => {
        await saved()
        await (await stage.daemon(name)).kill()
        rmSync(stage.runtime, { recursive: true })
        const { cache, owner } = await start()
        expect(await cache.size()).to.equal(0)
        expect((await owner.warnings())[0].message).to.include('out of date')
      })
      return
    }

    it('is not written by an owner that another has overtaken', async () => {
      const old = await start()
      await old.cache.set('k', 'old')
      const successor = await start()
      await old.exit()
      await successor.owner.kill()
      expect(await (await start()).cache.size()).to.equal(0)
    })

    it('is taken back when a local cache writes after close, and written again at exit', async () => {
      const { cache, close, exit } = await start()
      await cache.setMany({ k: 1, kept: 2 })
      await close()
      await cache.delete('k')
      expect(existsSync(file())).to.equal(false)
      await exit()
      expect(await (await start()).cache.keys()).to.eql(['kept'])
    })

    it('does not undo a delete that came before serve', async () => {
      await saved()
      const { cache } = await start({
        before: (s, cache = new s.SharedCache()) => cache.delete('k').then(() => cache.close()),
      })
      expect(await cache.has('k')).to.equal(false)
    })

    it('is refused in a cluster worker', async () => {
      const { workers } = await stage.cluster(1)
      await rejects(
        workers[0].run((s, snapshot) => s.serve({ snapshot }), file()),
        'ERR_CACHE_INVALID_OPTION',
        /primary/,
      )
    })
  })
}
