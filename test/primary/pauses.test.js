import { existsSync } from 'node:fs'
import { expect } from 'chai'
import { useStage } from '../support/stage.js'
import { rejects, until } from '../support/tools.js'

describe("an owner's own start-up work", () => {
  const stage = useStage()
  const TIMEOUT = 20_000

  /** Makes the owner's first load of a module, a file or the time zones last until the file `go` exists. */
  function stall(owner, name) {
    const task = (s, name, stalled, go) => {
      const [fs, Module] = [s.require('fs'), s.require('module')]
      for (const [object, method] of [
        [Module, '_load'],
        [fs, 'statSync'],
        [Intl, 'DateTimeFormat'],
      ]) {
        const original = object[method]
        object[method] = function (what, ...rest) {
          if (what === name || method === name) {
            fs.writeFileSync(stalled, '')
            while (!fs.existsSync(go)) s.block(5)
          }
          return original.call(this, what, ...rest)
        }
      }
      Module.syncBuiltinESMExports()
    }
    return owner.run(task, name, stage.file('stalled'), stage.file('go'))
  }
  const stalled = () => until(() => existsSync(stage.file('stalled')))

  /** A client whose timeouts run on a clock that `s.pass(ms)` moves. */
  async function withFakeTime(client) {
    await client.run(async (s) => {
      const { Watchdog } = await s.import('../../dist/esm/common/watchdog.js')
      const { runFor } = Watchdog.prototype
      Watchdog.prototype.runFor = function (ms) {
        s.watchdog = this
        runFor.call(this, ms)
      }
      s.pass = async (ms) => {
        const ticks = async () => {
          for (let i = 0; i < 3; i++) {
            const { nextTick } = s.watchdog
            await s.until(() => s.hasSettled || nextTick.time < Infinity)
          }
        }
        await ticks()
        s.watchdog.time += ms
        await ticks()
      }
      s.start = (options) => {
        s.hasSettled = false
        s.cache = new s.SharedCache({ ...options, connectTimeout: 0, failsafe: 'reject' })
        s.call = s.cache.set('k', 1)
        s.call.catch(() => {}).then(() => (s.hasSettled = true))
      }
    })
    return {
      start: (options) => client.run((s, o) => s.start(o), { timeout: TIMEOUT, ...options }),
      /** Lets twice the timeout pass, ends the stall, and resolves as the call does. */
      async outlast() {
        await client.run((s, ms) => s.pass(ms), 2 * TIMEOUT)
        stage.file('go', '')
        return client.run((s) => s.call)
      },
    }
  }

  for (const channel of ['its socket', 'the cluster channel']) {
    it(`times no caller out on ${channel} while the time zones load for prune`, async () => {
      const env = channel === 'its socket' ? {} : { HIVECACHE_DIR: `${stage.file('f', '')}/run` }
      const { primary, workers } = await stage.cluster(2, { env })
      await Promise.all(workers.map((worker) => worker.cache()))
      const [asker, bystander] = await Promise.all(workers.map(withFakeTime))
      await stall(primary, 'DateTimeFormat')
      await asker.start({ prune: '0 0 * * *' })
      await stalled()
      await bystander.start()
      await workers[1].run((s, ms) => s.pass(ms), 2 * TIMEOUT)
      expect([await asker.outlast(), await workers[1].run((s) => s.call)]).to.eql([true, true])

      await primary.pause()
      await asker.start()
      await rejects(asker.outlast(), 'ERR_CACHE_TIMEOUT')
    })
  }

  for (const load of ['koffi', 'a snapshot']) {
    it(`times no new client out while ${load} loads`, async () => {
      const [owner, client] = await Promise.all([stage.process(), stage.process()])
      const caller = await withFakeTime(client)
      const snapshot = stage.file('snapshot')
      await stall(owner, load === 'koffi' ? load : snapshot)
      void owner.run((s, snapshot) => void s.serve({ name: 'test', snapshot }), snapshot)
      await stalled()
      await caller.start({ name: 'test', autostart: false })
      expect(await caller.outlast()).to.equal(true)
    })
  }

  it('does not keep a caller waiting for an owner that died in it', async () => {
    const [owner, client] = await Promise.all([stage.daemon(), stage.process()])
    const options = { name: 'test', autostart: false }
    await client.cache(options)
    const caller = await withFakeTime(client)
    await stall(owner, 'DateTimeFormat')
    await caller.start({ ...options, prune: '0 0 * * *' })
    await stalled()
    await client.run((s) => s.pass(0))
    await owner.kill()
    await rejects(caller.outlast(), 'ERR_CACHE_UNAVAILABLE')
    await caller.start(options)
    expect(await client.run((s, ms) => s.pass(ms).then(() => s.hasSettled), TIMEOUT)).to.equal(true)
  })
})
