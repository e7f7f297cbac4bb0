import assert from 'node:assert'
import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import { rejects } from '../../support/tools.js'

class Zoned extends Date {
  constructor(zone) {
    super(0)
    this.zone = zone
  }
}
class Utc extends Date {}
const [gt, lt] = [Symbol.for('gt'), Symbol.for('lt')]
const item = {}
const twins = [Symbol('op'), Symbol('op')]

describe("a memoized function's arguments", () => {
  let cache
  let tests = 0
  beforeEach(() => (cache = new SharedCache({ namespace: `arguments ${tests++}` })))
  afterEach(() => cache.destroy())

  const DIFFERENT = {
    'registered symbols': [{ age: {} }, { age: { [gt]: 3 } }, { age: { [lt]: 3 } }],
    'the values of symbols': [{ [gt]: 3 }, { [gt]: 4 }],
    'unique symbols': twins.map((symbol) => ({ [symbol]: 3 })),
    'the fields of an array': [[1], Object.assign([1], { total: 2 })],
    'the class or fields of a date': [new Date(0), new Utc(0), new Zoned('a'), new Zoned('b')],
    'the sign of zero': [0, -0],
    'the order of fields': [{ sort: { name: 1, price: 1 } }, { sort: { price: 1, name: 1 } }],
    'shared references': [
      [item, item],
      [item, {}],
    ],
  }
  for (const [difference, values] of Object.entries(DIFFERENT)) {
    it(`reach it whole, and have their own results, if they differ in ${difference}`, async () => {
      const seen = []
      const memoized = cache.memoize((value) => seen.push(value) - 1)
      for (const [i, value] of [...values.entries(), ...values.entries()])
        expect(await memoized(value)).to.equal(i)
      assert.deepStrictEqual(seen, values)
    })
  }

  it('keep their shared references', async () => {
    const item = {}
    const isListed = cache.memoize(({ list, item }) => list.includes(item))
    expect(await isListed({ list: [item], item })).to.equal(true)
  })

  it('are as they were at the call, also with a key option', async () => {
    const pageOf = cache.memoize(({ page }) => page, { key: ({ page }) => page })
    const query = {}
    const pages = [1, 2, 3].map((page) => pageOf(Object.assign(query, { page })))
    expect(await Promise.all(pages)).to.eql([1, 2, 3])
  })

  it("are the caller's own objects with a key option, if they have not changed", async () => {
    const isItem = cache.memoize((given) => given === item, { key: () => 'k' })
    expect(await isItem(item)).to.equal(true)
  })

  it('are refused if they inherit data, or hold an instance', async () => {
    const memoized = cache.memoize(() => 1)
    const defaults = Object.assign(Object.create(null), { page: 1 })
    const cycle = []
    cycle.push(cycle)
    for (const value of [cycle, Object.create(defaults), { [gt]: new URL('a:b') }])
      await rejects(memoized(value), 'ERR_CACHE_INVALID_KEY', /key option/)
  })

  it('are spelled as release 0.1.0 spells them, so its results are still found', async () => {
    await cache.memoize(() => 1)('a', 1, 2n, null, undefined, [true], { a: {}, b: new Date(5) })
    const [key] = await cache.keys()
    expect(key.slice(key.indexOf('['))).to.equal(
      '["a",1,2n,null,undefined,[true],{"a":{},"b":Date(5)}]',
    )
  })
})
