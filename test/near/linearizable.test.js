import { expect } from 'chai'
import sinon from 'sinon'
import { Follower } from '../../dist/esm/worker/near/follower.js'
import { findViolation } from '../support/linearizable.js'
import { useStage } from '../support/stage.js'
import { range } from '../support/tools.js'
import { simulate } from './simulation.js'

describe('near copies, in a simulation', function () {
  this.timeout(120_000)
  afterEach(() => sinon.restore())

  it('are linearizable through reordering, a wrapping ring and new owners', async () => {
    const totals = { wraps: 0, restarts: 0, nearHits: 0 }
    for (const seed of range(300)) {
      const run = await simulate(seed)
      expect(findViolation(run.history), `seed ${seed}`).to.equal(undefined)
      for (const name in totals) totals[name] += run[name]
    }
    for (const name in totals) expect(totals[name], name).to.be.above(100)
  })

  it('are not, once the check of the log is taken out', async () => {
    sinon.stub(Follower.prototype, 'catchUp')
    let violations = 0
    for (const seed of range(100)) if (findViolation((await simulate(seed)).history)) violations++
    expect(violations).to.be.above(25)
  })
})

describe('near copies, in real processes', function () {
  this.timeout(120_000)
  const stage = useStage()

  async function record(cache, s, seed, writes) {
    const { recordCall } = await s.import('./linearizable.js')
    const history = []
    let last = seed * 1e6
    const now = () => Number(process.hrtime.bigint() / 100n)
    const keys = ['a', 'b', 'c']
    const traffic = { random: s.seeded(seed), now, keys, writes, nextValue: () => ++last }
    const lane = async () => {
      for (let i = 0; i < 3000; i++) {
        await recordCall(cache, history, traffic)
        if (i % 20 === 0) await s.sleep(1)
      }
    }
    await Promise.all([lane(), lane()])
    return { history, nearHits: (await cache.stats()).client.nearHits }
  }

  async function run(actors, options, sabotage) {
    const caches = await Promise.all(actors.map((a) => a.cache({ failsafe: 'reject', ...options })))
    if (sabotage) await Promise.all(actors.map((actor) => actor.run(sabotage)))
    const shares = [0.1, 0.3, 0.05, 0.01]
    const runs = await Promise.all(caches.map((cache, i) => cache.use(record, i + 1, shares[i])))
    expect(runs.at(-1).nearHits).to.be.above(100)
    return runs.flatMap(({ history }) => history)
  }

  it('are linearizable in a cluster whose primary writes too', async () => {
    const { primary, workers } = await stage.cluster(3)
    expect(findViolation(await run([primary, ...workers]))).to.equal(undefined)
  })

  it("are linearizable among a daemon's clients", async () => {
    await stage.daemon()
    const clients = await Promise.all(range(4, () => stage.process()))
    expect(findViolation(await run(clients, { name: 'test' }))).to.equal(undefined)
  })

  it('are not, once the check of the log is taken out', async () => {
    const { primary, workers } = await stage.cluster(3)
    const history = await run([primary, ...workers], {}, async (s) => {
      const { Follower } = await s.import('../../dist/esm/worker/near/follower.js')
      Follower.prototype.catchUp = () => {}
    })
    // The call at which the checker gives up may be a later one, but the reads are to blame.
    expect(findViolation(history)).to.be.an('object')
    expect(findViolation(history.filter(({ op }) => op !== 'get'))).to.equal(undefined)
  })
})
