import { deepStrictEqual } from 'node:assert'
import { expect } from 'chai'
import * as flatted from 'flatted'
import { rejects } from '../support/tools.js'

const cycle = { name: 'cycle' }
cycle.self = cycle

// prettier-ignore
const VALUES = [
  0, -0, NaN, Infinity, 1e300, 10n ** 30n, '', 'text', '\x01mark', '{"a":1}', '\ud800', '日本語', false, true, null,
  [], {}, [1, [2, [3]]], { a: { b: [{ c: null }] } }, { gone: undefined }, [undefined, NaN, -0], new Array(3),
  JSON.parse('{"__proto__":{"polluted":true}}'), { toJSON: 'a field' }, Object.assign([1], { extra: 2 }),
  new Date(0), /a+/gi, new Map([[{ k: 1 }, new Set([1n])]]), cycle, Buffer.from([0, 255]), Buffer.alloc(0),
  { nested: Buffer.from('inside') }, new Float64Array([1.5]), new Uint8Array([1]), new ArrayBuffer(2),
]

/** The third read of a key is the first that a near copy makes from its template. */
async function reads(cache, key) {
  const found = []
  for (let i = 0; i < 4; i++) found.push(await cache.get(key))
  found.push(await cache.peek(key), ...(await cache.getMany([key])))
  return [...found, (await cache.values())[0], await cache.fetch(key, () => 'loaded')]
}

export default {
  async 'come back the same on every path'({ open }) {
    const cache = open()
    for (const value of VALUES) {
      await cache.set('k', value)
      for (const found of await reads(cache, 'k')) deepStrictEqual(found, value)
    }
    expect({}.polluted).to.equal(undefined)
  },

  async 'keep shared references and errors'({ open }) {
    const cache = open()
    const shared = { n: 1 }
    await cache.set('k', [shared, shared, new RangeError('far')])
    for (const [a, b, error] of await reads(cache, 'k')) {
      expect(a).to.equal(b)
      expect(error).to.be.instanceOf(RangeError).and.include({ message: 'far' })
    }
  },

  async 'are copies, both ways'({ open }) {
    const cache = open()
    const value = { list: [{ n: 1 }] }
    const setting = cache.set('k', value)
    value.list[0].n = 2
    await setting
    for (let i = 0; i < 5; i++) {
      const found = await cache.get('k')
      expect(found).to.eql({ list: [{ n: 1 }] })
      found.list[0].n = 3
      found.list.push('more')
    }
  },

  async 'are equal with clone: false, and other instances still read them'({ open }) {
    const cache = open({ clone: false })
    await cache.set('k', { at: new Date(5) })
    for (const found of await reads(cache, 'k')) expect(found).to.eql({ at: new Date(5) })
    expect(await open().get('k')).to.eql({ at: new Date(5) })
  },

  async 'reject one call if they cannot be stored'({ open }) {
    const cache = open()
    await cache.set('k', 'old')
    const good = cache.set('other', 1)
    await rejects(cache.set('k', { f() {} }), 'ERR_CACHE_INVALID_VALUE', /Key 'k'/)
    await rejects(cache.set('k', Symbol('s')), 'ERR_CACHE_INVALID_VALUE')
    expect([await good, await cache.get('k')]).to.eql([true, 'old'])
  },

  async 'may be larger than any buffer on the way'({ open }) {
    const cache = open()
    const value = 'aé日'.repeat(1_000_000)
    await cache.set('k', value)
    expect((await cache.get('k')) === value).to.equal(true)
  },

  async 'go through flatted or JSON'({ open }) {
    const circular = open({ serializer: flatted })
    await circular.set('k', cycle)
    for (const found of await reads(circular, 'k')) expect(found.self).to.equal(found)
    const json = open({ serializer: JSON })
    await json.set('k', { at: new Date(0) })
    expect(await json.get('k')).to.eql({ at: '1970-01-01T00:00:00.000Z' })
  },

  async 'go through a serializer that returns a Buffer'({ open }) {
    const stringify = (list) => Buffer.from(list)
    const cache = open({ serializer: { stringify, parse: (bytes) => [...bytes] } })
    await cache.set('k', [0, 200, 255])
    for (const found of await reads(cache, 'k')) expect(found).to.eql([0, 200, 255])
    await rejects(open().get('k'), 'ERR_CACHE_DECODE', /serializer/)
  },

  async 'are never stored if they could not be read'({ open }) {
    const cache = open()
    const error = new Error('loop', { cause: {} })
    error.cause.error = error
    const stored = await cache.set('k', error).catch(({ code }) => code)
    // Later releases of V8 can read this one.
    if (stored === true) expect(await cache.get('k')).to.include({ message: 'loop' })
    else expect([stored, await cache.size()]).to.eql(['ERR_CACHE_INVALID_VALUE', 0])
  },
}
