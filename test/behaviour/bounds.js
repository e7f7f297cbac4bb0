import { expect } from 'chai'
import { range } from '../support/tools.js'

export default {
  async 'evicts the least recently used'({ open }) {
    const cache = open({ max: 3 })
    await cache.setMany({ a: 1, b: 2, c: 3 })
    for (const key of 'abcba') await cache.get(key)
    await cache.peek('c')
    await cache.has('c')
    await cache.set('d', 4)
    expect(await cache.keys()).to.eql(['d', 'a', 'b'])
    expect(await cache.get('c')).to.equal(undefined)
  },

  async 'charges bytes for the key, the value and the entry'({ open }) {
    const cache = open({ maxSize: 1000 })
    await cache.set('key', 'x'.repeat(300))
    expect(await cache.calculatedSize()).to.equal(80 + 3 + 301)
    await cache.setMany({ b: Buffer.alloc(300), c: 'x'.repeat(300) })
    expect(await cache.keys()).to.eql(['c', 'b'])
  },

  async 'bounds empty values too'({ open }) {
    const cache = open({ maxSize: 8900 })
    await cache.setMany(range(1000, (i) => [i, '']))
    expect(await cache.size()).to.equal(100)
  },

  async 'does not store an entry over maxEntrySize, and drops the old value'({ open }) {
    const cache = open({ maxEntrySize: 200 })
    await cache.setMany({ k: 'small', other: 1 })
    await cache.get('k')
    expect(await cache.set('k', 'x'.repeat(200))).to.equal(false)
    expect([await cache.get('k'), await cache.keys()]).to.eql([undefined, ['other']])
  },

  async 'counts in the units of size and sizeCalculation'({ open }) {
    const cache = open({ maxSize: 10, sizeCalculation: (list) => list.length })
    await cache.setMany({ a: [1, 2, 3], b: [1, 2] })
    await cache.set('c', [1], { size: 4 })
    expect(await cache.calculatedSize()).to.equal(9)
    await cache.set('d', [1], { sizeCalculation: () => 2 })
    expect(await cache.keys()).to.eql(['d', 'c', 'b'])
  },

  async 'resizes while live'({ open }) {
    const cache = open({ max: 50_000 })
    await cache.setMany(range(50_000, (i) => [i, i]))
    await cache.get(0)
    await cache.get(1)
    await cache.get(0)
    expect((await cache.configure({ max: 1 })).max).to.equal(1)
    expect([await cache.get(1), await cache.keys()]).to.eql([undefined, [0]])
    await cache.configure({ max: 1e6 })
    await cache.setMany({ a: 1, b: 2 })
    expect(await cache.size()).to.equal(3)
  },
}
