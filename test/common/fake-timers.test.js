import { expect } from 'chai'
import { useStage } from '../support/stage.js'

const FAKES = {
  Sinon: "require('sinon').useFakeTimers()",
  'node:test': "require('node:test').mock.timers.enable()",
}

async function useCaches({ SharedCache }, require) {
  const results = []
  for (const options of [{ name: 'test' }, { mode: 'local' }]) {
    const cache = new SharedCache({ ...options, timeout: 20_000, connectTimeout: 20_000 })
    await cache.setMany(Array.from({ length: 12_000 }, (_, i) => [`key ${i}`, i]))
    results.push(await cache.set('k', 1), await cache.getOrSet('loaded', () => 2))
    results.push((await cache.keys()).length, await cache.deleteByPrefix('key'))
    await cache.close()
  }
  const absent = new SharedCache({
    name: 'absent',
    autostart: false,
    connectTimeout: 50,
    failsafe: 'reject',
  })
  results.push(await absent.get('k').catch(({ code }) => code))
  require('node:fs').writeSync(1, JSON.stringify(results))
}

describe('a fake clock', () => {
  const stage = useStage()

  for (const [name, fake] of Object.entries(FAKES)) {
    it(`of ${name}, installed before the import, stops no call, timeout or exit`, async () => {
      const { code, stdout, stderr } = await stage.script(
        `() => { ${fake}; (${useCaches})(require('hivecache'), require) }`,
      )
      const each = [true, 2, 12_002, 12_000]
      const expected = JSON.stringify([...each, ...each, 'ERR_CACHE_UNAVAILABLE'])
      expect([code, stdout], stderr).to.eql([0, expected])
    })
  }

  it('of Sinon, installed before the import, moves the TTLs of a local cache', async () => {
    const { stdout, stderr } = await stage.script(async () => {
      const clock = require('sinon').useFakeTimers()
      const cache = new (require('hivecache').SharedCache)({ ttl: 1000 })
      await cache.set('k', 1)
      const found = [await cache.has('k'), clock.tick(1001), await cache.has('k')]
      require('node:fs').writeSync(1, found.join())
    })
    expect(stdout, stderr).to.equal('true,1001,false')
  })
})
