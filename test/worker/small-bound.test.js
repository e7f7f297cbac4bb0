import { expect } from 'chai'
import { useStage } from '../support/stage.js'

describe('a maxSize that looks like a count of entries', () => {
  const stage = useStage()

  const WRITES = {
    set: (cache) => cache.set('k', 'value'),
    setMany: (cache) => cache.setMany({ k: 'value' }),
    getOrSet: (cache) => cache.getOrSet('k', () => 'value'),
  }
  for (const [name, write] of Object.entries(WRITES)) {
    it(`is one warning that names max, at a ${name}`, async () => {
      const actor = await stage.process()
      const cache = await actor.cache({ maxSize: 1000 })
      for (let i = 0; i < 2; i++) await cache.use(write)
      const warnings = await actor.warnings()
      expect(warnings.map(({ code }) => code)).to.eql(['HIVECACHE_SMALL_MAX_SIZE'])
      expect(warnings[0].message).to.include('max: 1000')
    })
  }

  it('is no warning if entries have their own sizes, or max is given too', async () => {
    const actor = await stage.process()
    await actor.run(async ({ SharedCache }) => {
      const open = (namespace, more) => new SharedCache({ namespace, maxSize: 1000, ...more })
      await open('a').set('k', 1, { size: 1 })
      await open('a').setMany({ k: 1 }, { size: 1 })
      await open('b', { sizeCalculation: () => 1 }).set('k', 1)
      await open('c', { max: 0 }).set('k', 1)
      await open('d', { maxSize: 2 ** 20 }).set('k', 1)
    })
    expect(await actor.warnings()).to.eql([])
  })
})
