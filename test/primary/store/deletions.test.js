/** Bulk deletions that overlap, in a real store. */
import { expect } from 'chai'
import sinon from 'sinon'
import { OwnerMemory } from '../../../dist/esm/primary/memory/owner-memory.js'
import { Owner } from '../../../dist/esm/primary/owner.js'
import { PREPARATIONS } from '../../../dist/esm/primary/operations/preparations.js'
import { TagIndex } from '../../../dist/esm/primary/store/tag-index.js'
import { Lookup, StoreReader } from '../../../dist/esm/worker/memory/store-reader.js'
import { range, seeded } from '../../support/tools.js'

const HOUR = 3_600_000

describe('overlapping deletions', function () {
  this.timeout(120_000)
  let owner, store
  beforeEach(() => {
    owner = new Owner(undefined, Object.assign(new OwnerMemory(), { share() {} }))
    ;({ store } = owner.namespace('n'))
    store.configure({ maxSize: Infinity })
  })
  afterEach(() => (owner.close(), sinon.restore()))

  async function compareWithModel(seed) {
    const random = seeded(seed)
    const TAGS = ['a', 'b', 'ab', 'é', '日本', 'x'.repeat(300), '\0\x01a', ...range(9, String)]
    const anyKey = () => `${random.int(12)}:${random.int(4000)}`
    const model = new Map()
    const [results, expected] = [[], []]
    const note = (result, right) => (results.push(result), expected.push(right))
    const remove = (matches) => [...model].filter(matches).map(([key]) => model.delete(key)).length
    function set() {
      const key = anyKey()
      const tags = [...range(random.int(4), () => random.pick(TAGS)), `own ${key}`]
      const entry = {
        value: `\x01${'v'.repeat(random.int(40))}`,
        tags: random() < 0.2 ? undefined : tags,
        isOld: random() < 0.05,
      }
      store.set(key, entry.value, { tags: entry.tags, ttl: HOUR, age: entry.isOld ? 2 * HOUR : 0 })
      model.set(key, entry)
    }
    const STEPS = [
      (tag = random.pick([...TAGS, `own ${anyKey()}`])) =>
        note(
          store.deleteByTag(tag),
          remove(([, { tags }]) => tags?.includes(tag)),
        ),
      (prefix = anyKey().slice(0, 1 + random.int(4))) =>
        note(
          store.deleteByPrefix(prefix),
          remove(([key]) => key.startsWith(prefix)),
        ),
      () => note(store.purgeStale(), remove(([, { isOld }]) => isOld) > 0),
      () =>
        note(
          store.sweeper.withTotals(({ size }) => size),
          model.size,
        ),
      (key = anyKey()) => note(store.delete(key), model.delete(key)),
      () => range(300, set),
      () => new Promise(setImmediate),
    ]
    let overlaps = 0
    for (let round = 0; round < 6; round++) {
      range(25_000, set)
      for (let step = 0; step < 80; step++) {
        await random.pick(STEPS)()
        if (store.deletions.isPending) overlaps++
        for (const key of range(20, anyKey))
          note(store.peek(key, { allowStale: true }), model.get(key)?.value)
      }
      if (round === 2) (store.deleteByPrefix('none'), STEPS[1](), store.clear(), model.clear())
      if (round % 2) await Promise.all(results)
    }
    expect(await Promise.all(results)).to.eql(expected)
    expect(overlaps).to.be.above(20)

    const reader = new StoreReader(owner.memory, store.location)
    const stored = (key) => [
      reader.lookUp(key) === Lookup.found && reader.copy(),
      store.table.tagsOf(store.find(key)),
    ]
    expect([...model.keys()].map(stored)).to.eql([...model.values()].map((e) => [e.value, e.tags]))
    for (const key of model.keys()) store.delete(key)
    expect([store.table.size, store.table.bytes, store.table.tags.size]).to.eql([0, 0, 0])
  }

  it('remove and count what they would in turn', () => compareWithModel(1))

  it('do so when tags share their hashes', () => {
    const { hashOf } = TagIndex.prototype
    sinon.replace(TagIndex.prototype, 'hashOf', function (tag) {
      return tag.startsWith('own') ? hashOf.call(this, tag) : 1 + (tag.length % 3)
    })
    return compareWithModel(2)
  })

  /** Resolves to the count of entries that the deletions looked at. */
  async function visitsOf(start) {
    const { table } = store
    const { isInUse } = table
    let visits = 0
    table.isInUse = (slot) => (visits++, isInUse.call(table, slot))
    await Promise.all(start())
    return visits
  }

  it('by prefix share one scan', async () => {
    for (const i of range(50_000)) store.set(`key ${i}`, i)
    const visits = await visitsOf(() => range(32, (i) => store.deleteByPrefix(`other ${i}`)))
    expect(visits).to.be.within(50_000, 100_100)
  })

  it("by tag visit only the tag's entries, once", async () => {
    for (const i of range(50_000)) store.set(i, i, { tags: ['all', `half ${i % 2}`] })
    const visits = await visitsOf(() => range(32, () => store.deleteByTag('half 0')))
    expect(visits).to.be.within(25_000, 25_100)
  })

  it('hold up a pop only for the deleted entries that stand before its own', async () => {
    for (const i of range(200_000)) store.set(`${i < 20_000 ? 'old' : 'new'} ${i}`, i)
    const deleting = store.deleteByPrefix('old')
    await PREPARATIONS.popEntry(store)
    const { table, deletions } = store
    expect([table.key(table.oldest), deletions.isPending]).to.eql(['new 20000', true])
    await deleting
  })

  it('do not hold up a clear, and still report their entries', async () => {
    for (const i of range(100_000)) store.set(`${i % 2} ${i}`, i)
    const removed = { delete: 0, clear: 0 }
    store.listener = { removed: (_key, _value, reason) => removed[reason]++ }
    const results = [store.deleteByPrefix('0'), store.clear(true)]
    expect(removed.delete).to.be.below(50_000)
    expect(await Promise.all(results)).to.eql([50_000, undefined])
    expect([removed, store.counts.deletes]).to.eql([{ delete: 50_000, clear: 50_000 }, 50_000])
  })
})
