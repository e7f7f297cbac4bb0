import { once } from 'node:events'
import {
  chmodSync,
  chownSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { expect } from 'chai'
import { appendLog } from '../../dist/esm/daemon/log.js'
import { frame, FrameType } from '../support/raw.js'
import { isRunning, signal } from '../support/processes.js'
import { useStage } from '../support/stage.js'
import { range, rejects, sleep, until } from '../support/tools.js'

describe('the daemon', function () {
  this.timeout(60_000)
  const stage = useStage()
  const client = async (options, spawning) =>
    (await stage.process(spawning)).cache({ name: 'test', ...options })
  const fileEnding = (suffix) =>
    join(
      stage.runtime,
      readdirSync(stage.runtime).find((f) => f.endsWith(suffix)),
    )

  it('is started once by eight clients that race, and again when it is killed', async () => {
    const actors = await Promise.all(range(8, () => stage.process()))
    const caches = await Promise.all(actors.map((actor) => actor.cache({ name: 'test' })))
    for (let round = 0; round < 2; round++) {
      const counts = await Promise.all(caches.map((cache) => until(() => cache.incr('n'))))
      expect(counts.sort()).to.eql(range(8, (i) => i + 1))
      const pid = await stage.theDaemon()
      signal(pid, 'SIGKILL')
      await until(() => !isRunning(pid))
    }
  })

  it('has one winner among eight that start together on a stale socket', async () => {
    await (await stage.daemon()).kill()
    const actors = await Promise.all(range(8, () => stage.process()))
    const serve = (s) =>
      s.serve({ name: 'test' }).then(
        () => 'won',
        (error) => error.code,
      )
    const results = await Promise.all(actors.map((actor) => actor.run(serve)))
    expect(results.sort()).to.eql([...range(7, () => 'ERR_CACHE_ALREADY_SERVED'), 'won'])
  })

  it('has one winner by its files alone, as on systems without the lock', async () => {
    const actors = await Promise.all(range(8, () => stage.process()))
    const compete = async (s, id) => {
      const { claim } = await s.import('../../dist/esm/primary/server/election.js')
      return !!(await claim({ directory: process.env.HIVECACHE_DIR, id }, (socket) =>
        socket.destroy(),
      ))
    }
    for (const id of range(10, (i) => `d-${i}`)) {
      const won = await Promise.all(actors.map((actor) => actor.run(compete, id)))
      expect(won.filter(Boolean)).to.have.length(1)
    }
  })

  it('is not replaced while it is only stopped', async () => {
    const daemon = await stage.daemon()
    const cache = await client()
    await cache.set('k', 1)
    await daemon.pause()
    await rejects(stage.daemon(), 'ERR_CACHE_ALREADY_SERVED')
    await rejects(
      client({ connectTimeout: 1000, timeout: 100 }),
      'ERR_CACHE_UNAVAILABLE',
      /does not answer/,
    )
    daemon.signal('SIGCONT')
    expect([await (await client()).get('k'), stage.daemons()]).to.eql([1, []])
  })

  it('fails pending calls when it dies, and never gets one twice', async () => {
    const daemon = await stage.daemon()
    const cache = await client({ failsafe: 'reject' })
    await daemon.pause()
    await cache.use((cache, s) => {
      s.counting = s.rejects(cache.incr('n'))
      return s.sleep(20)
    })
    await daemon.kill()
    const error = await cache.use((_, s) => s.counting.then(({ code, outcome }) => [code, outcome]))
    expect([error, await cache.incr('n')]).to.eql([['ERR_CACHE_UNAVAILABLE', 'unknown'], 1])
  })

  it('gets the latest settings back, whichever client returns first', async () => {
    const daemon = await stage.daemon()
    const [early, late] = [
      await client({ max: 5, ttl: 9, autostart: false }),
      await client({ autostart: false }),
    ]
    await early.actor.pause()
    await late.configure({ max: 7 })
    await daemon.kill()
    await stage.daemon()
    expect(await late.configure()).to.include({ max: 7, ttl: 9 })
    early.actor.signal('SIGCONT')
    await until(() => early.size().then((size) => size === 0))
    expect(await late.configure()).to.include({ max: 7, ttl: 9 })
  })

  it("gets a destroyed namespace's settings back from an instance that goes on", async () => {
    const daemon = await stage.daemon()
    const cache = await client({ ttl: 9000, autostart: false })
    await (await client()).destroy()
    await daemon.kill()
    await stage.daemon()
    expect(await until(() => cache.configure())).to.include({ ttl: 9000 })
  })

  it('is waited for, and never started, with autostart: false', async () => {
    const quick = { autostart: false, connectTimeout: 300, timeout: 50 }
    await rejects(client(quick), 'ERR_CACHE_UNAVAILABLE', /hivecache serve/)
    const opening = client({ autostart: false })
    await sleep(300)
    await stage.daemon()
    expect([await (await opening).set('k', 1), stage.daemons()]).to.eql([true, []])
  })

  it("outlives its first client, and takes none of that client's hooks", async () => {
    const hook = stage.file('hook.cjs', `require('fs').appendFileSync(__filename + '.ran', '.')`)
    const program = () =>
      new (require('hivecache').SharedCache)({ timeout: 20_000, connectTimeout: 20_000 }).set(
        'k',
        1,
      )
    const env = { HIVECACHE_NAME: 'test', NODE_OPTIONS: `--require ${hook}` }
    expect(await stage.script(program, { env })).to.include({ code: 0, stdout: '', stderr: '' })
    expect(await (await client({ autostart: false })).get('k')).to.equal(1)
    expect(readFileSync(`${hook}.ran`, 'utf8')).to.equal('.')
    expect(readFileSync(fileEnding('.log'), 'utf8')).to.include('serving "test"')
    expect(statSync(stage.runtime).mode & 0o777).to.equal(0o700)
  })

  it('ends a minute after its last client, if a client started it', async () => {
    const actor = await stage.process()
    await actor.run(async (s) => {
      s.timers = s.require('sinon').useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
      const { runDaemon } = await s.import('../../dist/esm/daemon/run.js')
      await new Promise((resolve) => runDaemon({ name: 'test' }, resolve))
    })
    const tick = (ms) => actor.run((s, ms) => s.timers.tickAsync(ms), ms)
    const isServing = () => readdirSync(stage.runtime).some((file) => file.endsWith('.sock'))
    const cache = await client({ autostart: false })
    await tick(600_000)
    await cache.actor.kill()
    await tick(59_000)
    expect(isServing()).to.equal(true)
    await until(() => tick(1000).then(() => !isServing()))
    await until(() => readFileSync(fileEnding('.log'), 'utf8').includes('no client for 60000 ms'))
  })

  it('keeps its log bounded', () => {
    const address = { directory: stage.directory, id: 'd' }
    for (const i of range(2000)) appendLog(address, String(i).padStart(1000))
    const log = readFileSync(stage.file('d.log'), 'utf8')
    expect(log.length).to.be.below(300_000)
    expect(log).to.match(/^\d{4}-[^]* 1999\n$/)
  })

  it('says what to do about another protocol version', async () => {
    const daemon = await stage.daemon()
    const path = fileEnding('.sock')
    await daemon.kill()
    rmSync(path)
    const future = createServer((socket) => {
      socket.on('error', () => {}).unref()
      socket.write(frame(FrameType.welcome, 0, 0, { version: 99, pid: 4121, name: 'test' }))
    })
    await once(future.listen(path), 'listening')
    try {
      await rejects(client(), 'ERR_CACHE_PROTOCOL', /speaks 99.*hivecache stop.*kill 4121/)
    } finally {
      future.close()
    }
  })

  it('keeps odd names apart, under a long path', async () => {
    const env = { HIVECACHE_DIR: join(stage.directory, 'long-'.repeat(30), 'ü ñ') }
    const actor = await stage.process({ env })
    const names = ['../a b', '../A b', '-x\0"日本', 'n'.repeat(1024)]
    const caches = await Promise.all(names.map((name) => actor.cache({ name })))
    expect(await Promise.all(caches.map((cache) => cache.incr('n')))).to.eql([1, 1, 1, 1])
    expect(await (await client({ name: names[2] }, { env })).incr('n')).to.equal(2)
  })

  it('makes its socket again when the directory is emptied, and stays the only one', async () => {
    const cache = await client()
    await cache.set('k', 1)
    const pid = await stage.theDaemon()
    stage.emptyRuntime()
    expect(await (await client()).get('k')).to.equal(1)
    expect(await stage.theDaemon()).to.equal(pid)
  })

  describe('refuses a runtime directory that', () => {
    const refused = async (reason) => {
      await rejects(client(), 'ERR_CACHE_DIRECTORY', reason)
      await rejects(stage.daemon(), 'ERR_CACHE_DIRECTORY', reason)
    }

    it('is a symbolic link', () => {
      mkdirSync(stage.file('real'), 0o700)
      symlinkSync(stage.file('real'), stage.runtime)
      return refused(/symbolic link/)
    })

    it('is open to others', () => {
      mkdirSync(stage.runtime)
      chmodSync(stage.runtime, 0o750)
      return refused(/mode 750/)
    })

    it("is someone else's", function () {
      if (process.getuid?.() !== 0) this.skip()
      mkdirSync(stage.runtime, 0o700)
      chownSync(stage.runtime, 65534, 65534)
      return refused(/another user/)
    })

    it('is a file', () => {
      writeFileSync(stage.runtime, '')
      return refused(/not a directory/)
    })
  })
})
