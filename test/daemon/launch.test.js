import { cpSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { readProc } from '../support/processes.js'
import { ROOT, useStage } from '../support/stage.js'
import { rejects, until } from '../support/tools.js'

describe('starting a daemon', function () {
  this.timeout(60_000)
  const stage = useStage()
  const programs = () => readdirSync(stage.runtime).filter((file) => file.endsWith('.cjs'))

  const launch = (actor, options) =>
    actor.run(async (s, options) => {
      const { launchDaemon } = await s.import('../../dist/esm/daemon/start.js')
      const { daemonAddress } = await s.import('../../dist/esm/protocol/transport/address.js')
      return launchDaemon(daemonAddress(options.name), options)
    }, options)

  /** A process whose `process.execPath` is this shell script. */
  async function withRuntime(script) {
    const actor = await stage.process()
    await actor.run(
      (s, file, script) => {
        if (script) s.require('fs').writeFileSync(file, `#!/bin/sh\n${script}`, { mode: 0o700 })
        process.execPath = file
      },
      stage.file('runtime'),
      script,
    )
    return actor
  }

  it('resolves once it serves, with its options, and leaves no program or marker', async () => {
    const actor = await stage.process()
    await launch(actor, { name: 'test', defaults: { max: 7 } })
    const files = readdirSync(stage.runtime).map((file) => file.split('.').at(-1))
    expect(files).to.include('sock').and.not.include('cjs').and.not.include('starting')
    const cache = await actor.cache({ name: 'test', autostart: false })
    expect(await cache.configure()).to.include({ max: 7 })
    await rejects(
      launch(actor, { name: 'test' }),
      'ERR_CACHE_ALREADY_SERVED',
      /already has an owner/,
    )
  })

  it('shows its name in a short command line, and keeps only the variables that it needs', async () => {
    const kept = { DENO_DIR: stage.file('deno'), DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' }
    await launch(await stage.process({ env: { ...kept, OTHER: '1' } }), { name: 'shop' })
    const pid = await stage.theDaemon()
    expect(readProc(pid, 'cmdline')).to.match(/^[^]{0,300}\0hivecache-daemon\0"shop"\0$/)
    const env = Object.fromEntries(
      readProc(pid, 'environ')
        .split('\0')
        .map((v) => v.split('=')),
    )
    expect(env).to.include(kept).and.not.have.property('OTHER')
  })

  it('does not keep its starter alive', async () => {
    const runtime = stage.file('stuck', '#!/bin/sh\nexec sleep 600')
    const starter = `() => {
      require('fs').chmodSync((process.execPath = ${JSON.stringify(runtime)}), 0o700)
      const address = { directory: process.env.HIVECACHE_DIR, id: 'd' }
      require('../../dist/cjs/daemon/start.js').launchDaemon(address, { name: 'test' })
    }`
    expect(await stage.script(starter)).to.include({ code: 0, stderr: '' })
  })

  it('needs nothing later from the folder that it was started from', async () => {
    const release = stage.file('release')
    for (const path of ['dist/cjs', 'package.json', 'node_modules/koffi', 'node_modules/@koromix'])
      cpSync(join(ROOT, path), join(release, path), { recursive: true, dereference: true })
    // The starter is no client, so the daemon has had no use for koffi or node-cron yet.
    const starter = `const { daemonAddress } = require('./dist/cjs/protocol/transport/address.js')
      const timer = setInterval(() => {}, 1000)
      require('./dist/cjs/daemon/start.js').launchDaemon(daemonAddress('test'), { name: 'test' })
        .then(() => clearInterval(timer))`
    const result = await stage.spawn(process.execPath, ['-e', starter], { cwd: release }).done
    expect(result).to.include({ code: 0, stderr: '' })
    rmSync(release, { recursive: true })

    const options = { name: 'test', autostart: false, prune: '* * * * * *' }
    const cache = await (await stage.process()).cache(options)
    await cache.set('brief', 1, { ttl: 1 })
    await cache.set('k', 1)
    await until(async () => (await cache.size()) === 1)
    expect([await cache.get('k'), (await cache.stats()).client.sharedMemory]).to.eql([1, true])
  })

  describe('fails with the cause when', () => {
    const open = (actor) => actor.cache({ name: 'test', connectTimeout: 200, timeout: 50 })
    /** A call may time out before the start has failed, and then can know no cause. */
    const failure = (actor) =>
      until(async () => {
        const { message } = await rejects(open(actor), 'ERR_CACHE_UNAVAILABLE')
        return message.includes('could not be started') && message
      })

    it('the runtime cannot be spawned, and names no log', async () => {
      const actor = await withRuntime()
      await rejects(launch(actor, { name: 'test' }), 'ENOENT', /spawn .*runtime/)
      expect(programs()).to.eql([])
      expect(await failure(actor))
        .to.match(/spawn .*runtime ENOENT/)
        .and.not.match(/\.log/)
    })

    it('the launcher crashes, and starts it once that is mended', async () => {
      const actor = await withRuntime('echo "no libnode.so" >&2; exit 127')
      expect(await failure(actor)).to.match(/exit code 127.*no libnode\.so/)
      stage.file('runtime', `#!/bin/sh\nexec '${process.execPath}' "$@"`)
      expect(await (await actor.cache({ name: 'test' })).incr('n')).to.equal(1)
    })

    it('the daemon crashes while it loads', async () => {
      const hook = `if (process.argv[2] === 'hivecache-daemon') throw new Error('a bad ' + 'build')`
      const options = `NODE_OPTIONS='--require ${stage.file('hook.cjs', hook)}'`
      const actor = await withRuntime(`${options} exec '${process.execPath}' "$@"`)
      expect(await failure(actor)).to.match(/ended before it served[^]*Error: a bad build/)
    })

    it('the daemon refuses the directory', async () => {
      const actor = await withRuntime(`chmod 750 "$HIVECACHE_DIR"; exec '${process.execPath}' "$@"`)
      await rejects(launch(actor, { name: 'test' }), 'ERR_CACHE_DIRECTORY', /mode 750/)
      const log = readdirSync(stage.runtime).find((file) => file.endsWith('.log'))
      expect(readFileSync(join(stage.runtime, log), 'utf8')).to.match(/cannot start: .*mode 750/)
    })

    const knows = (flag) => process.allowedNodeEnvironmentFlags.has(flag)
    const needed = ['--allow-child-process', '--allow-net'].filter(knows)
    for (const missing of needed) {
      it(`the permission model lacks ${missing}`, async () => {
        const flags = [
          knows('--permission') ? '--permission' : '--experimental-permission',
          ...['--allow-fs-read=*', '--allow-fs-write=*', '--no-warnings'],
          ...needed.filter((flag) => flag !== missing),
        ]
        const source = `require('fs').mkdirSync(process.env.HIVECACHE_DIR, 0o700)
          require('./dist/cjs/index.js').SharedCache.open({ name: 'test' })
            .catch((error) => console.log(error.code, error.message))`
        const { stdout, stderr } = await stage.spawn(process.execPath, [...flags, '-e', source])
          .done
        expect(stdout, stderr)
          .to.match(/^ERR_CACHE_(UNAVAILABLE|DIRECTORY) /)
          .and.include(missing)
      })
    }
  })
})
