import { mkdirSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { GUARDS_NET, restrictedTo } from '../support/permissions.js'
import { ROOT, useStage } from '../support/stage.js'
import { rejects, until } from '../support/tools.js'

const DAEMON = { name: 'test', autostart: false }

describe("under Node's permission model", function () {
  this.timeout(60_000)
  const stage = useStage()
  const only = (...folders) => ({ execArgv: restrictedTo(folders) })
  const serve = (owner, options) =>
    owner.run((s, options) => s.serve(options).then((server) => void (s.server = server)), options)

  it('a daemon and its client need only the runtime directory', async () => {
    const daemon = await stage.daemon('test', {}, only(stage.runtime))
    const client = async () => (await stage.process(only(stage.runtime))).cache(DAEMON)
    await (await client()).set('k', 1)
    await rejects(stage.daemon(), 'ERR_CACHE_ALREADY_SERVED')
    stage.emptyRuntime()
    expect(await (await client()).get('k')).to.equal(1)
    await daemon.run((s) => s.server.close())
    expect(readdirSync(stage.runtime)).to.eql([])
  })

  it('a cluster gets its socket', async () => {
    const execArgv = [...restrictedTo([stage.runtime]), '--allow-child-process']
    const { primary, workers } = await stage.cluster(1, { execArgv })
    await (await workers[0].cache()).set('k', 1)
    await until(() => readdirSync(stage.runtime).some((file) => file.endsWith('.sock')))
    expect(await (await primary.cache()).get('k')).to.equal(1)
    expect((await primary.warnings()).map(({ code }) => code)).not.to.include('ERR_CACHE_DIRECTORY')
  })

  for (const name of [undefined, 'test']) {
    it(`a ${name ? 'daemon' : 'primary'} writes and loads its snapshot`, async () => {
      mkdirSync(stage.file('state'))
      for (const count of [1, 2]) {
        const owner = await stage.process(only(stage.runtime, stage.file('state')))
        await serve(owner, { name, snapshot: stage.file('state/snapshot') })
        expect(await (await owner.cache({ name, autostart: false })).incr('n')).to.equal(count)
        await owner.kill('SIGTERM')
      }
    })
  }

  it('a snapshot with grants for its file alone is refused at the start, with the flags', async () => {
    const snapshot = stage.file('snapshot')
    const grants = [`--allow-fs-read=${snapshot}`, `--allow-fs-write=${snapshot}*`]
    const owner = await stage.process({ execArgv: [...restrictedTo([stage.runtime]), ...grants] })
    const error = await rejects(serve(owner, { snapshot }), 'ERR_CACHE_SNAPSHOT')
    expect(error.message).to.include(`--allow-fs-read="${stage.directory}/*"`)
  })

  it('a runtime directory with no grant is refused, with the flags', async () => {
    const actor = await stage.process(only())
    for (const attempt of [() => serve(actor, { name: 'test' }), () => actor.cache(DAEMON)]) {
      const error = await rejects(attempt(), 'ERR_CACHE_DIRECTORY')
      expect(error.message).to.include(`--allow-fs-write="${stage.runtime}/*"`)
    }
  })

  it('a runtime directory with too long a path is refused, with the reason', async () => {
    const HIVECACHE_DIR = stage.file('long'.repeat(25))
    const starting = stage.daemon('test', {}, { ...only(HIVECACHE_DIR), env: { HIVECACHE_DIR } })
    await rejects(starting, 'ERR_CACHE_DIRECTORY', /too long.*HIVECACHE_DIR.*--allow-fs-write/)
  })

  it('an owner and a client without --allow-net are told of it', async function () {
    if (!GUARDS_NET) this.skip()
    await stage.daemon()
    const program = `
      const { serve, SharedCache } = require(${JSON.stringify(join(ROOT, 'dist/cjs/index.js'))})
      const tell = (error) => console.log(error.code, error.message)
      serve({ name: 'other' }).catch(tell)
      SharedCache.open({ name: 'test' }).catch(tell)`
    const flags = restrictedTo([stage.runtime], { net: false })
    const { stdout } = await stage.spawn(process.execPath, [...flags, '-e', program]).done
    expect(stdout).to.match(/^(ERR_CACHE_DIRECTORY .*start Node with --allow-net\.\n){2}$/)
  })
})
