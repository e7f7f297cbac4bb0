import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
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

  function start(name, exec_mode, instances) {
    const config = JSON.stringify({ apps: [{ name, script: ACTOR, exec_mode, instances }] })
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
