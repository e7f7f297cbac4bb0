import { expect } from 'chai'
import { useStage } from '../support/stage.js'

describe('the bundled core', () => {
  const stage = useStage()

  it('is loaded from a handful of files', async () => {
    const { stdout } = await stage.script(() => {
      require('hivecache')
      console.log(Object.keys(require.cache).filter((file) => file.includes('/dist/')).length)
    })
    expect(Number(stdout)).to.be.within(2, 6)
  })

  it("is what each module's own file exports, with the names of its classes and functions", async () => {
    const actor = await stage.process()
    const found = await actor.run(async (s) => {
      const builds = [
        [s, await s.import('../../dist/esm/worker/cache.js')],
        [s.require('hivecache'), s.require('../../dist/cjs/worker/cache.js')],
      ]
      return builds.map(([{ SharedCache, CacheError, serve }, { Cache }]) => [
        Object.getPrototypeOf(SharedCache) === Cache,
        ...[SharedCache, CacheError, serve].map(({ name }) => name),
      ])
    })
    const right = [true, 'SharedCache', 'CacheError', 'serve']
    expect(found).to.eql([right, right])
  })
})
