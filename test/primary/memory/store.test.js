/** A real store and a real reader of its memory, in this process. */
import { expect } from 'chai'
import fc from 'fast-check'
import sinon from 'sinon'
import { PRIVATE_BACKING } from '../../../dist/esm/primary/memory/backing.js'
import { OwnerMemory } from '../../../dist/esm/primary/memory/owner-memory.js'
import { Owner } from '../../../dist/esm/primary/owner.js'
import { FIRST_STORE_WORD, stripeOf } from '../../../dist/esm/protocol/memory/layout.js'
import { Lookup, StoreReader } from '../../../dist/esm/worker/memory/store-reader.js'
import { range, seeded, until } from '../../support/tools.js'

const MiB = 2 ** 20
const HOUR = 3_600_000

describe("a store in the owner's memory", function () {
  this.timeout(120_000)
  let owner, store, reader, arena

  function open(settings = { maxSize: Infinity }, backing = PRIVATE_BACKING) {
    owner = new Owner(undefined, Object.assign(new OwnerMemory(backing), { share() {} }))
    ;({ store } = owner.namespace('n'))
    ;({ arena } = owner.memory)
    store.configure(settings)
    reader = new StoreReader(owner.memory, store.location)
  }
  afterEach(() => owner.close())

  function read(key) {
    const found = reader.lookUp(key)
    expect(found).not.to.equal(Lookup.unknown)
    return found === Lookup.found ? reader.copy() : undefined
  }

  const text = (length, mark = 'x') => `\x01${mark}`.padEnd(length, '-')
  const keysInOrder = () => {
    const keys = []
    for (let slot = store.table.oldest; slot; slot = store.table.slots.newer(slot))
      keys.push(store.table.key(slot))
    return keys
  }

  it('agrees with a Map while it grows, churns and empties', async () => {
    open()
    const [model, random] = [new Map(), seeded(1)]
    // So many that some share a whole hash.
    const pool = range(300_000, (i) => [i, `${i - 1}`, i + 0.5, `kéy→${i}`][i % 4])
    for (const shareSet of [0.9, 0.5, 0.02]) {
      for (let step = 0; step < 500_000; step++) {
        const key = random.pick(pool)
        const value = [step, text(random.int(200), step), `\x01→${step}`][step % 3]
        model.delete(key)
        if (random() < shareSet) store.set(key, model.set(key, value).get(key))
        else store.delete(key)
        // The slots are packed in the background.
        if (step % 5000 === 0) await new Promise(setImmediate)
      }
      expect(
        pool.filter((key) => read(key) !== model.get(key) || store.peek(key) !== model.get(key)),
      ).to.eql([])
      expect(keysInOrder().join() === [...model.keys()].join()).to.equal(true)
    }
    expect(store.table.extent).to.be.below(2.1 * model.size)
  })

  it('tells keys apart as a Map does', () => {
    open()
    const keys = [
      0,
      '0',
      '',
      NaN,
      'NaN',
      Infinity,
      -1,
      2 ** 32,
      1e-9,
      '\ud800',
      '\0\xd8',
      'k'.repeat(MiB),
    ]
    for (const [i, key] of keys.entries()) {
      expect(read(key)).to.equal(undefined)
      store.set(key, i)
    }
    expect([...keys, -0].map(read)).to.eql([...keys.keys(), 0])
    expect(keysInOrder()).to.eql(keys)
  })

  it('keeps values of every size about the bounds of a unit and of a segment', () => {
    open()
    const sizes = [0, MiB / 4, MiB, 2 * MiB].flatMap((size) =>
      range(20, (i) => Math.max(size - 48, 0) + i),
    )
    for (const size of sizes) store.set(size, text(size, size))
    expect(sizes.filter((size) => read(size) !== text(size, size))).to.eql([])
  })

  it("keeps all that belongs to an entry when it gives up the entry's slot", async () => {
    open({ max: 1e6, ttlAutopurge: true })
    for (const i of range(30_000)) store.set(`gone ${i}`, i, { ttl: HOUR })
    const [key, held] = [{}, { value: [1] }]
    store.set(key, held, { size: 7, tags: ['t'], ttl: HOUR / 2 })
    store.set('hit', 1)
    store.set('last', 2)
    read('hit')
    const { slot, hash } = reader
    await store.deleteByPrefix('gone')
    const { table } = store
    expect(table.extent).to.equal(4)
    expect([store.peek(key), table.sizeOf(table.find(key)), table.deadlines.first]).to.eql([
      held,
      7,
      table.find(key),
    ])
    table.useReported(slot, hash)
    expect(keysInOrder()).to.eql([key, 'last', 'hit'])
    expect([await store.deleteByTag('t'), keysInOrder()]).to.eql([1, ['last', 'hit']])
  })

  it('stays within one and a half times maxSize while the sizes of values shift', () => {
    open({ maxSize: 32 * MiB })
    const random = seeded(2)
    let [key, most] = [0, 0]
    for (const size of [100, 1000, 210_000, 10_000, 600_000, 50]) {
      for (let written = 0; written < 64 * MiB; written += size + 80) {
        store.set(key++, text(size))
        // Some old entries stay in use, scattered among those that go.
        store.get(random.int(key >> 5) << 5)
        most = Math.max(most, arena.bytes)
      }
    }
    expect(most).to.be.within(32 * MiB, 1.5 * 32 * MiB)
  })

  it('does not pile up cleared entries in a loop that never lets the event loop turn', () => {
    open()
    for (let round = 0; round < 30; round++) {
      for (const i of range(20_000)) store.set(i, text(200))
      store.clear()
    }
    expect(arena.bytes).to.be.below(12 * MiB)
  })

  it('gives large values back after a clear has returned, and not within it', async () => {
    open()
    for (const i of range(20)) store.set(i, text(MiB))
    store.clear()
    expect(arena.bytes).to.be.above(20 * MiB)
    await until(() => arena.bytes <= MiB)
  })

  it('is left whole and readable by a write that finds no memory for its slot', () => {
    open()
    for (const i of range(4095)) store.set(i, i)
    const stub = sinon
      .stub(globalThis, 'Int32Array')
      .throws(new RangeError('Array buffer allocation failed'))
    try {
      expect(() => store.set('k', 1)).to.throw(RangeError)
    } finally {
      stub.restore()
    }
    store.set('other', 2)
    expect([read('k'), read('other'), store.table.size]).to.eql([undefined, 2, 4096])
  })

  it('gives memory back after scattered deletions, with no further write', async () => {
    open()
    for (const i of range(100_000)) store.set(i, text(300))
    for (const i of range(100_000)) if (i % 10) store.delete(i)
    await until(() => arena.bytes < 7 * MiB)
    expect(range(10_000, (i) => read(10 * i)).every((value) => value === text(300))).to.equal(true)
  })

  it("outdates a near copy even if its stripe's version comes round again", () => {
    open()
    store.set('k', 1)
    read('k')
    const { hash, stripe, epoch } = reader
    owner.memory.header[stripeOf(hash)] = -2
    for (let version = -2; version < stripe; version += 2) store.set('k', 2)
    expect([read('k'), reader.stripe, reader.isCurrent({ hash, stripe, epoch })]).to.eql([
      2,
      stripe,
      false,
    ])
  })

  it('is not read under the name of a namespace that had its header before', () => {
    open()
    const [header] = store.location
    store.configure({ updateAgeOnGet: true })
    owner.forgetIfUnused(owner.namespace('n'))
    const other = owner.namespace('other').store
    other.set('k', 1)
    expect([other.location[0], reader.lookUp('k')]).to.eql([header, Lookup.unknown])
    const second = new StoreReader(owner.memory, other.location)
    expect([second.lookUp('k'), second.flags]).to.eql([Lookup.found, 0])
  })

  it('neither throws nor hangs in a reader, however the memory is damaged', () => {
    open()
    const keys = [...range(15_000, (i) => `key ${i}`), 1.5, '→']
    const word = fc.oneof(
      fc.integer(),
      fc.nat(70_000),
      fc.constantFrom(0, -1, -2, 2 ** 31 - 1, 65_536),
    )
    const outcomes = new Set()
    // First with one shard, and then with a directory.
    for (const count of [40, keys.length]) {
      const some = keys.slice(-count)
      for (const key of some) store.set(key, text(30), { ttl: HOUR })
      const property = fc.property(
        fc.integer(),
        fc.array(word, { minLength: 1, maxLength: 6 }),
        (seed, values) => {
          const random = seeded(seed)
          const key = random.pick(some)
          // The damage goes to words that a read of this key loads.
          const loaded = []
          const spy = (words) =>
            new Proxy(words, { get: (_, i) => (loaded.push([words, i]), words[i]) })
          const segment = (number) => ({
            ...arena.segments[number],
            words: spy(arena.segments[number].words),
          })
          new StoreReader(
            { header: arena.header, segment, isLive: () => true },
            store.location,
          ).lookUp(key)
          loaded.push(...range(7, (i) => [arena.header, FIRST_STORE_WORD + i]))
          const damaged = values.map((value) => {
            const [words, i] = random.pick(loaded)
            const old = words[i]
            words[i] = value
            return [words, i, old]
          })
          const misled = new StoreReader(owner.memory, store.location)
          const outcome = misled.lookUp(key)
          if (outcome === Lookup.found && misled.hasValue) misled.copy()
          outcomes.add(outcome)
          for (const [words, i, old] of damaged.reverse()) words[i] = old
        },
      )
      const runs = 5000 * Number(process.env.FUZZ_RUNS ?? 1)
      fc.assert(property, { seed: Number(process.env.FUZZ_SEED ?? 1), numRuns: runs })
    }
    expect([...outcomes]).to.have.members(Object.values(Lookup))

    // With no empty cell anywhere, a probe must still end.
    const before = arena.segments.slice(1).map(({ words }) => [words, words.slice()])
    for (const [words] of before) words.fill(0x10000 | 0xffe)
    expect(reader.lookUp('key 1')).to.equal(Lookup.unknown)
    for (const [words, old] of before) words.set(old)
  })
})
