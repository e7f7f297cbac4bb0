import { expect } from 'chai'
import { FLOODS } from '../support/floods.js'
import { describeWithRedis, startRedis } from '../support/redis.js'
import { useStage } from '../support/stage.js'
import { until } from '../support/tools.js'

const SMALL_HEAP = { execArgv: ['--max-old-space-size=128'] }
const MODULE = new URL('../support/floods.js', import.meta.url).href
const OVERLOADED = 'ERR_CACHE_OVERLOADED'

const call = (actor, name, ...args) =>
  actor.run(async (s, url, name, args) => (await s.import(url))[name](...args), MODULE, name, args)

const becomesIdle = (actor) =>
  until(async () => Object.values(await call(actor, 'pendingWork')).every((count) => count === 0))

function floodEach(floods, start) {
  const stage = useStage({ shared: true })
  let actor
  before(async () => (actor = await start(stage)))
  for (const [kind, name] of floods) {
    it(`${kind}: ${name}`, async () => {
      const counts = await call(actor, 'flood', kind, name)
      // These calls are small when they are admitted. Their values would fill the heap if they all waited.
      const keepsUp = /^(getOrSet|update).*large/.test(name) && !counts[OVERLOADED]
      expect(counts).to.have.all.keys(keepsUp ? ['done'] : ['done', OVERLOADED])
      await becomesIdle(actor)
    })
  }
}

describe('a flood keeps up or is refused, with a heap of 128 MB', function () {
  this.timeout(120_000)

  describe('in a worker', () => {
    floodEach(FLOODS, async (stage) => (await stage.cluster(1, SMALL_HEAP)).workers[0])
  })

  describe("in the owner's process", () => {
    const waits = /^SharedCache (set, heard|getOrSet, (slow|large)$|update, large|load|entries)/
    floodEach(
      FLOODS.filter((flood) => waits.test(flood.join(' '))),
      (stage) => stage.process(SMALL_HEAP),
    )
  })

  describe('when the owner is stopped', () => {
    const stage = useStage()

    it('calls time out, and leave room for other caches', async () => {
      const { primary, workers } = await stage.cluster(1, SMALL_HEAP)
      const [worker] = workers
      await worker.cache()
      await primary.pause()
      for (const kind of ['SharedCache', 'LayeredCache']) {
        const counts = await call(worker, 'flood', kind, 'set', { timeout: 20, burst: 2000 })
        expect(counts).to.not.have.property('done')
      }
      expect(await (await worker.cache({ mode: 'local' })).set('k', 1)).to.equal(true)
      primary.signal('SIGCONT')
      await becomesIdle(worker)
    })
  })

  describeWithRedis('when Redis is stopped', () => {
    const stage = useStage()

    it('layered sets reject, and leave room for other caches', async () => {
      const [redis, actor] = await Promise.all([startRedis(stage), stage.process(SMALL_HEAP)])
      const flooding = actor.run(async (s, url) => {
        const { LayeredCache } = await s.import('hivecache/layers')
        const { redisLayer } = await s.import('hivecache/redis')
        const layers = [new s.SharedCache({ max: 10 }), { layer: redisLayer({ url }), timeout: 50 }]
        const cache = new LayeredCache(layers).on('failure', () => {})
        const write = (key) => cache.set(key, Buffer.alloc(1e5, key).toString())
        await s.until(() =>
          write('first').then(
            () => true,
            () => false,
          ),
        )
        s.gate('ready').open()
        await s.gate('stopped')
        const calls = []
        for (let i = 0; i < 3000; i++) {
          calls.push(
            write(`${i}`).then(
              () => 'done',
              (error) => error.code,
            ),
          )
          if (i % 10 === 0) await s.sleep(2)
        }
        return [...new Set(await Promise.all(calls))]
      }, redis.url)
      await actor.run((s) => s.gate('ready'))
      redis.signal('SIGSTOP')
      await actor.run((s) => s.gate('stopped').open())
      expect(['ERR_CACHE_LAYER', OVERLOADED]).to.include.members(await flooding)
      expect(await (await actor.cache()).set('k', 1)).to.equal(true)
      redis.signal('SIGCONT')
      await becomesIdle(actor)
    })
  })
})
