/** What release 0.2.0 stored. The fixtures of 0.1.0 are opened by the tests of each format. */
import { deepStrictEqual } from 'node:assert'
import { copyFileSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { LayeredCache } from 'hivecache/layers'
import { redisLayer } from 'hivecache/redis'
import { CLASSES, describeOrder, ORDER } from './support/classes.js'
import { describeWithRedis, startRedis } from './support/redis.js'
import { makeSamples } from './support/samples-0.2.0.js'
import { ROOT, useStage } from './support/stage.js'

const fixture = (extension) => join(ROOT, `test/fixtures/release-0.2.0.${extension}`)

describe('what release 0.2.0 stored', () => {
  const stage = useStage()

  /** Instances cannot leave the actor, so it compares them itself. */
  const checkEntries = (actor) =>
    actor.run(async (s) => {
      const { CLASSES, describeOrder } = await s.import('./classes.js')
      const { makeSamples } = await s.import('./samples-0.2.0.js')
      const options = { name: 'test', autostart: false, timeout: 20_000, classes: CLASSES }
      const cache = await s.SharedCache.open(options)
      s.require('assert').deepStrictEqual(await cache.rentries(), makeSamples())
      return [describeOrder(await cache.get('order')), (await cache.info('row')).tags]
    })

  it('opens as a snapshot, with its policy', async () => {
    copyFileSync(fixture('snapshot'), stage.file('snapshot'))
    const daemon = await stage.daemon('test', { snapshot: stage.file('snapshot') })
    expect(await checkEntries(daemon)).to.eql([ORDER, ['rows']])
    const cache = await daemon.cache({ name: 'test' })
    expect(await cache.configure()).to.include({ policy: 's3-fifo', max: 100 })
  })

  it('opens as a dump', async () => {
    const daemon = await stage.daemon()
    const load = [join(ROOT, 'dist/esm/cli/hivecache.js'), 'load', fixture('jsonl')]
    const { code, stderr } = await stage.spawn(process.execPath, load).done
    expect(code, stderr).to.equal(0)
    expect(await checkEntries(daemon)).to.eql([ORDER, ['rows']])
  })

  describeWithRedis('in Redis', () => {
    it('opens', async () => {
      const redis = await startRedis(stage)
      await redis.command('MSET', ...JSON.parse(readFileSync(fixture('redis.json'))).flat())
      const layer = redisLayer({ url: redis.url, classes: CLASSES })
      const cache = new LayeredCache([layer], { timeout: 20_000 })
      const keys = makeSamples().map(([key]) => key)
      const values = await cache.getMany(keys).finally(() => cache.close())
      deepStrictEqual(
        values,
        makeSamples().map(([, value]) => value),
      )
      expect(describeOrder(values[0])).to.equal(ORDER)
    })
  })
})
