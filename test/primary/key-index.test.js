import { expect } from 'chai'
import { KeyIndex } from '../../dist/esm/primary/key-index.js'
import { range, seeded } from '../support/tools.js'

describe('the key index', () => {
  /** An index that is past its first Map, with a Map that says what it must hold. */
  function large() {
    const keys = [undefined]
    const [index, model] = [new KeyIndex(keys), new Map()]
    const add = (key) => {
      const slot = keys.push(key) - 1
      index.add(key, slot)
      model.set(key, slot)
    }
    const remove = (key) => {
      index.delete(key, model.get(key))
      keys[model.get(key)] = undefined
      model.delete(key)
    }
    const wrongAmong = (some) => some.filter((key) => index.get(key) !== (model.get(key) ?? 0))
    for (const i of range(2 ** 16)) add(`early ${i}`)
    return { model, add, remove, wrongAmong }
  }

  it('agrees with a Map while it grows, churns and empties', () => {
    const { model, add, remove, wrongAmong } = large()
    const random = seeded(1)
    // So many that some share a whole hash.
    const pool = range(400_000, (i) => [i, `${i - 1}`, i + 0.5, `key:${i}`][i % 4])
    pool.push(...range(1000, (i) => `early ${i}`))
    for (const shareAdded of [0.9, 0.5, 0.05]) {
      for (let step = 0; step < 600_000; step++) {
        const key = random.pick(pool)
        if (random() < shareAdded) void (model.has(key) || add(key))
        else if (model.has(key)) remove(key)
      }
      expect(wrongAmong(pool)).to.eql([])
    }
  })

  it('compares a very long key with one other, not with all of its length', () => {
    const long = (i) => `${i}`.padStart(20_000)
    const keys = [undefined, ...range(300, long)]
    const compared = []
    const index = new KeyIndex(
      new Proxy(keys, { get: (_, slot) => (compared.push(slot), keys[slot]) }),
    )
    for (const i of range(300)) index.add(long(i), i + 1)
    expect([index.get(long(7)), compared]).to.eql([8, ['8']])
    index.delete(long(7), 8)
    expect(index.get(long(7))).to.equal(0)
  })

  it('tells keys apart as a Map does', () => {
    const { add, remove, wrongAmong } = large()
    const keys = [0, '0', '', NaN, 'NaN', Infinity, -1, 2 ** 32, 1e-9, '\ud800', {}, {}, () => {}]
    for (const step of [add, remove]) {
      for (const key of keys) {
        step(key)
        expect(wrongAmong([...keys, -0, {}])).to.eql([])
      }
    }
  })
})
