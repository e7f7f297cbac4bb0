import { expect } from 'chai'
import { range, rejects } from '../support/tools.js'

export default {
  async 'take pairs, a Map or an object'({ open }) {
    const cache = open()
    expect(await cache.setMany([[1, 'pair']])).to.equal(1)
    expect(await cache.setMany(new Map([[2, 'map']]))).to.equal(1)
    expect(await cache.setMany(JSON.parse('{"3":"object","__proto__":"odd"}'))).to.equal(2)
    const found = await cache.getMany([2, 'missing', '3', 1, '__proto__', 2])
    expect(found).to.eql(['map', undefined, 'object', 'pair', 'odd', 'map'])
    expect(await cache.deleteMany(new Set([1, 2, 'missing']))).to.equal(2)
  },

  async 'may be empty'({ open }) {
    const cache = open()
    const results = [cache.getMany([]), cache.setMany({}), cache.deleteMany([])]
    expect(await Promise.all(results)).to.eql([[], 0, 0])
  },

  async 'count only what was stored'({ open }) {
    const cache = open({ maxEntrySize: 100 })
    await cache.set('gone', 1)
    expect(await cache.setMany({ a: 1, large: 'x'.repeat(100), gone: undefined })).to.equal(1)
    expect(await cache.keys()).to.eql(['a'])
  },

  async 'change nothing if one item is bad'({ open }) {
    const cache = open()
    await cache.set('kept', 1)
    await rejects(cache.setMany({ a: 1, b: () => {} }), 'ERR_CACHE_INVALID_VALUE', /'b'/)
    await rejects(cache.setMany([['a', 1], 'b']), 'ERR_CACHE_INVALID_ARGUMENT')
    await rejects(cache.deleteMany(['kept', null]), 'ERR_CACHE_INVALID_KEY')
    await rejects(cache.getMany('kept'), 'ERR_CACHE_INVALID_ARGUMENT')
    expect(await cache.keys()).to.eql(['kept'])
  },

  async 'span many pages'({ open }) {
    const cache = open()
    const keys = range(5000)
    const valueOf = (i) => String(i).padEnd(i < 20 ? 1_000_000 : 10, '.')
    expect(await cache.setMany(keys.map((i) => [i, valueOf(i)]))).to.equal(5000)
    const found = await cache.getMany(keys)
    expect(keys.filter((i) => found[i] !== valueOf(i))).to.eql([])
    expect(await cache.deleteMany(keys)).to.equal(5000)
  },
}
