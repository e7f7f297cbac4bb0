import { expect } from 'chai'
import { LRUCache } from 'lru-cache'
import { range, rejects, sleep } from '../support/tools.js'

const HOUR = 3_600_000

export default {
  async 'go from the most recent, or from the least'({ open }) {
    const cache = open()
    await cache.setMany({ a: 1, b: 2, c: 3 })
    await cache.get('a')
    const entries = Object.entries({ a: 1, c: 3, b: 2 })
    expect(await cache.entries()).to.eql(entries)
    expect(await cache.rentries()).to.eql(entries.toReversed())
    expect([await cache.keys(), await cache.rkeys()].map((keys) => keys.join(''))).to.eql([
      'acb',
      'bca',
    ])
    expect([...(await cache.values()), ...(await cache.rvalues())]).to.eql([1, 3, 2, 2, 3, 1])
  },

  async 'list each entry once while the loop reads and deletes'({ open }) {
    const cache = open()
    await cache.setMany(range(5000, (i) => [i, i]))
    const seen = []
    for await (const [key] of cache) {
      if (seen.push(key) === 1) await Promise.all([cache.get(7), cache.delete(0)])
    }
    expect(seen).to.eql(range(4999, (i) => 4999 - i))
  },

  async 'forEach, rforEach and find run the function here'({ open }) {
    const cache = open()
    await cache.setMany({ a: 1, b: 2, c: 3 })
    const seen = []
    await cache.forEach((value, key, self) => seen.push(key + value + (self === cache)))
    await cache.rforEach(async function (value) {
      await sleep(3 - value)
      return this.push(value)
    }, seen)
    expect(seen).to.eql(['c3true', 'b2true', 'a1true', 1, 2, 3])
    expect(await cache.find(async (value) => value < 3)).to.equal(2)
    expect(await cache.find((value) => value > 3)).to.equal(undefined)
    expect(await cache.keys()).to.eql(['b', 'c', 'a'])
  },

  async 'a dump keeps order, deadlines and tags'({ open, advance }) {
    const cache = open()
    await cache.set('a', new Date(1), { ttl: 5 * HOUR, tags: ['t'] })
    await cache.set('b', 2)
    const dump = await cache.dump()
    await cache.set('later', 3)
    await advance(2 * HOUR)
    await cache.load(dump)
    expect(await cache.entries()).to.eql(Object.entries({ b: 2, a: new Date(1) }))
    expect(Math.round((await cache.getRemainingTTL('a')) / HOUR)).to.equal(3)
    expect(await cache.deleteByTag('t')).to.equal(1)
  },

  async 'dumps go to and from lru-cache'({ open }) {
    const cache = open()
    const lru = new LRUCache({ max: 5 }).set('a', 1, { ttl: HOUR }).set('b', 2)
    await cache.load(JSON.parse(JSON.stringify(lru.dump())))
    await cache.set('c', 3)
    lru.load(await cache.dump())
    expect([...lru.entries()]).to.eql(Object.entries({ c: 3, b: 2, a: 1 }))
    expect(lru.getRemainingTTL('a')).to.be.within(HOUR / 2, HOUR + 5)
    expect(lru.getRemainingTTL('b')).to.equal(Infinity)
  },

  async 'a bad dump changes nothing'({ open }) {
    const cache = open()
    await cache.set('kept', 1)
    const good = ['a', { value: 1 }]
    await rejects(cache.load([good, ['b', { value: 1, ttl: -1 }]]), /Entry 1 .*ttl/)
    await rejects(cache.load([good, 'b']), 'ERR_CACHE_INVALID_ARGUMENT', /Entry 1/)
    await rejects(cache.load('[]'), 'ERR_CACHE_INVALID_ARGUMENT')
    expect(await cache.keys()).to.eql(['kept'])
  },

  async 'a load of many pages keeps its place among calls, and close waits for it'({ open }) {
    const [cache, other] = [open(), open()]
    const calls = [
      cache.load(range(9000, (i) => [i, { value: i }])),
      cache.delete(8999),
      cache.set('mine', 1),
      cache.dump(),
    ]
    await cache.close()
    expect((await Promise.all(calls))[3]).to.have.length(9000)
    expect(await other.getMany([8998, 8999, 'mine'])).to.eql([8998, undefined, 1])
  },

  async 'a bad value changes nothing with clone: false either'({ open }) {
    const cache = open({ clone: false })
    await cache.set('kept', 1)
    await rejects(
      cache.load([1, () => {}].map((value, i) => [i, { value }])),
      'ERR_CACHE_INVALID_VALUE',
    )
    await rejects(cache.setMany({ a: 1, b() {} }), 'ERR_CACHE_INVALID_VALUE')
    await rejects(cache.setMany(cache), 'ERR_CACHE_INVALID_ARGUMENT')
    expect(await cache.keys()).to.eql(['kept'])
  },
}
