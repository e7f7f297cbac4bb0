import { expect } from 'chai'
import sinon from 'sinon'
import { Seqlocks } from '../../../dist/esm/primary/memory/seqlocks.js'
import { StoreReader } from '../../../dist/esm/worker/memory/store-reader.js'
import { findViolation } from '../../support/linearizable.js'
import { useStage } from '../../support/stage.js'
import { range } from '../../support/tools.js'
import { simulate } from './simulation.js'
import { SlowMemory } from './slow-memory.js'

describe('reads of shared memory, in a simulation', function () {
  this.timeout(300_000)
  afterEach(() => sinon.restore())

  it('are linearizable through writes word by word, compaction, reordering and new owners', async () => {
    const totals = { racedLoads: 0, moves: 0, restarts: 0, nearHits: 0 }
    for (const seed of range(300)) {
      const run = await simulate(seed)
      expect(findViolation(run.history), `seed ${seed}`).to.equal(undefined)
      for (const name in totals) totals[name] += run[name]
    }
    for (const name in totals) expect(totals[name], name).to.be.above(100)
  })

  function checksOnlyTheOwner() {
    return this.memory.isLive()
  }
  const SABOTAGES = {
    "a reader's second look at the versions": [StoreReader, 'isIntact', checksOnlyTheOwner],
    "the check of a near copy's version": [StoreReader, 'isCurrent'],
    'the check that the owner lives': [SlowMemory, 'isLive'],
    "the owner's lock of a key": [Seqlocks, 'lockKey'],
    "the owner's lock of a store": [Seqlocks, 'lockStore'],
  }
  for (const [what, [{ prototype }, method, fake = () => true]] of Object.entries(SABOTAGES)) {
    it(`are not, without ${what}`, async () => {
      sinon.replace(prototype, method, fake)
      let violations = 0
      for (let seed = 0; seed < 300 && violations < 5; seed++)
        if (findViolation((await simulate(seed)).history)) violations++
      expect(violations).to.equal(5)
    })
  }
})

describe('reads of shared memory, in real processes', function () {
  this.timeout(120_000)
  const stage = useStage()

  async function record(cache, s, seed, writes) {
    const { recordCall } = await s.import('./linearizable.js')
    const { byIds } = await s.import('./checked-values.js')
    const history = []
    let last = seed * 1e6
    const now = () => Number(process.hrtime.bigint() / 100n)
    const keys = ['a', 'b', 'c']
    const traffic = { random: s.seeded(seed), now, keys, writes, nextValue: () => ++last }
    const lane = async () => {
      for (let i = 0; i < 3000; i++) {
        await recordCall(byIds(cache), history, traffic)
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

  it("are not, without the check of a near copy's version", async () => {
    const { primary, workers } = await stage.cluster(3)
    const history = await run([primary, ...workers], {}, async (s) => {
      const { StoreReader } = await s.import('../../dist/esm/worker/memory/store-reader.js')
      StoreReader.prototype.isCurrent = () => true
    })
    // The call at which the checker gives up may be a later one, but the reads are to blame.
    expect(findViolation(history)).to.be.an('object')
    expect(findViolation(history.filter(({ op }) => op !== 'get'))).to.equal(undefined)
  })
})
