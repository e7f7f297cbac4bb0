/** The memory of a real store at its peak, and the edges of its records. */
import { expect } from 'chai'
import sinon from 'sinon'
import { PRIVATE_BACKING } from '../../../dist/esm/primary/memory/backing.js'
import { OwnerMemory } from '../../../dist/esm/primary/memory/owner-memory.js'
import { Owner } from '../../../dist/esm/primary/owner.js'
import { PREPARATIONS } from '../../../dist/esm/primary/operations/preparations.js'
import * as layout from '../../../dist/esm/protocol/memory/layout.js'
import { Lookup, StoreReader } from '../../../dist/esm/worker/memory/store-reader.js'
import { range, seeded } from '../../support/tools.js'

const MiB = 2 ** 20
const MAX_SIZE = 16 * MiB
const text = (length) => '\x01'.padEnd(length, '-')

describe("a store's memory", function () {
  this.timeout(120_000)
  let owner, store, held, peak

  beforeEach(() => {
    held = peak = 0
    const backing = {
      commit(number, bytes) {
        peak = Math.max(peak, (held += bytes))
        return PRIVATE_BACKING.commit(number, bytes)
      },
      release(number, segment) {
        held -= segment.bytes.length
        PRIVATE_BACKING.release(number, segment)
      },
    }
    owner = new Owner(undefined, Object.assign(new OwnerMemory(backing), { share() {} }))
    ;({ store } = owner.namespace('n'))
    store.configure({ maxSize: MAX_SIZE })
  })
  afterEach(() => (owner.close(), sinon.restore()))

  /** The order of use is not that of the memory, so evictions leave gaps everywhere. */
  function fillWithCounters() {
    const random = seeded(1)
    let count = 0
    while (store.counts.evictions === 0) store.set(`counter ${count++}`, 1)
    for (let i = 0; i < count; i++) store.get(`counter ${random.int(count)}`)
  }
  const setAll = (sizes, keyOf = (i) => i) => sizes.forEach((n, i) => store.set(keyOf(i), text(n)))

  const WRITES = {
    'values of a MB': () => setAll(range(40, () => 1e6)),
    'values just short of segments of their own': () => setAll(range(150, () => 240_000)),
    'values of nearly the whole bound': () => setAll([15e6, 16e6, 9e6]),
    'overwrites of such a value': () => setAll([15e6, 16e6, 14e6], () => 'k'),
    'large values during a deletion that frees nothing'() {
      void store.deleteByPrefix('nothing')
      setAll(range(40, () => 1e6))
    },
    'large values while deletions keep coming'() {
      for (const i of range(200)) (store.deleteByPrefix(`no ${i}`), store.set(i, text(200_000)))
    },
    'large values after a clear whose entries are still being reported'() {
      store.listener = { removed() {}, written() {} }
      void store.clear(true)
      setAll(range(40, () => 1e6))
    },
  }
  for (const [name, write] of Object.entries(WRITES)) {
    it(`stays within one and a half times maxSize when counters give way to ${name}`, () => {
      fillWithCounters()
      write()
      expect(peak).to.be.within(0.8 * MAX_SIZE, 1.5 * MAX_SIZE)
    })
  }

  it('does not grow while a lowered bound is being reached', () => {
    fillWithCounters()
    void store.configure({ maxSize: 4 * MiB })
    const before = store.table.totalSize
    setAll(range(30, (i) => (i % 2 ? 1e6 : 100_000)))
    expect(store.table.totalSize).to.be.at.most(before)
  })

  it('is left alone by the preparation of a value that a lowered bound no longer admits', async () => {
    fillWithCounters()
    const preparing = PREPARATIONS.set(store, 'k', text(12 * MiB))
    await Promise.all([preparing, store.configure({ maxSize: 8 * MiB })])
    expect(store.table.totalSize).to.be.within(7.9 * MiB, 8 * MiB)
  })

  it('is made ready in slices for each of two large values that come together', async () => {
    fillWithCounters()
    const write = async (key, value = text(6 * MiB)) => {
      await PREPARATIONS.set(store, key, value)
      const before = store.counts.evictions
      store.set(key, value)
      return store.counts.evictions - before
    }
    expect(await Promise.all(['a', 'b'].map((key) => write(key)))).to.eql([0, 0])
  })

  it("for one client's listings is bounded, and an idle listing gives way", () => {
    const clock = sinon.useFakeTimers({ toFake: ['performance'] })
    store.configure({ maxSize: Infinity })
    for (const i of range(300_000)) store.set(i, i)
    const session = owner.open('n', { remote: true, notify() {}, hasRoom: () => true })
    const list = (id) => session.scan(id, { listing: 'keys' })
    expect(() => range(200, list))
      .to.throw()
      .with.property('code', 'ERR_CACHE_OVERLOADED')
    clock.tick(10_000)
    expect(list(200).keys[0]).to.equal(299_999)
    expect(() => session.scan(0)).to.throw(/listing was lost/)
  })

  it('evicts for a large overwrite only what it needs', () => {
    setAll([9e6, 3e6, 3e6])
    store.set(0, text(11e6))
    expect(range(3, (key) => store.peek(key)?.length)).to.eql([11e6, undefined, 3e6])
  })

  it('keeps a key of over 2^24 characters apart from its own beginning', () => {
    store.configure({ maxSize: Infinity })
    const keys = ['admin'.padEnd(2 ** 24 + 5), '→'.padEnd(2 ** 23 + 1)]
    for (const [i, key] of keys.entries()) store.set(key, i)
    const reader = new StoreReader(owner.memory, store.location)
    const read = (key) => (reader.lookUp(key) === Lookup.found ? reader.copy() : undefined)
    expect([...keys, 'admin', '→'].map(read)).to.eql([0, 1, undefined, undefined])
    expect(keys.map((key) => store.table.key(store.find(key)) === key)).to.eql([true, true])
  })

  it('leaves no hash in an empty cell of the index', () => {
    for (const i of range(1000)) store.set(i, i)
    for (const i of range(500)) store.delete(2 * i)
    const shard = owner.memory.header[store.location[0] + layout.StoreHeader.index]
    const words = owner.memory.segment(layout.segmentOf(shard)).words.subarray(layout.wordOf(shard))
    const cells = range(words[layout.Shard.mask] / 2 + 1, (i) => layout.Shard.cells + 2 * i)
    expect(cells.filter((at) => words[at] !== 0)).to.have.length(500)
    expect(cells.filter((at) => (words[at] === 0) !== (words[at + 1] === 0))).to.eql([])
  })
})
