import { useStage } from './support/stage.js'

describe('on generated calls', function () {
  this.timeout(180_000)
  const stage = useStage()

  async function compare(actor, oracle, argument) {
    for (const each of stage.actors) await each.run((s) => s.clock.freeze(1_700_000_000_000))
    await actor.run(
      async (s, oracle, argument) => {
        const { compare } = await s.import(`../oracle/${oracle}.js`)
        const alone = !s.require('cluster').isWorker
        await compare(alone ? s.clock.advance : (ms) => s.director('advance', ms), argument)
      },
      oracle,
      argument,
    )
  }

  for (const fetches of [false, true]) {
    const what = fetches ? 'with fetch' : 'without fetch'

    it(`one process agrees with lru-cache 11, ${what}`, async () => {
      await compare(await stage.process(), 'lru-cache', { numRuns: 1000, fetches })
    })

    it(`a cluster worker agrees with lru-cache 11, ${what}`, async () => {
      const { workers } = await stage.cluster(1)
      await compare(workers[0], 'lru-cache', { numRuns: 200, fetches })
    })
  }

  it('compat agrees with 1.7.4 in one process', async () => {
    await compare(await stage.process(), 'compat', 2000)
  })

  it('compat agrees with 1.7.4 in a cluster worker', async () => {
    const primary = await stage.process()
    await primary.run((s) => s.import('../oracle/compat.js').then(() => {}))
    await compare(await primary.fork(), 'compat', 400)
  })
})
