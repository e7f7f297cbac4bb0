/** Whatever form a codec picks for a value, it comes back as from `v8.serialize`. */
import { deepStrictEqual } from 'node:assert'
import { deserialize, serialize } from 'node:v8'
import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import { toEntryLine } from '../../dist/esm/files/entry-line.js'
import { isJson, Mark } from '../../dist/esm/protocol/entry.js'
import { Codec } from '../../dist/esm/values/codec.js'
import { seed } from '../support/fuzz.js'
import { range } from '../support/tools.js'
import { series, spell, throughV8 } from '../support/value-series.js'

const bytesIn = (encoded) => Buffer.from(encoded.slice(1), 'latin1')
const structured = (bytes) => Mark.structured + bytes.toString('latin1')

describe('a series of values', () => {
  let values
  before(() => (values = series(seed, { tables: 8, others: 800 })))

  it('comes back from a codec and from its templates as from V8', () => {
    const codec = new Codec()
    const forms = { json: 0, v8: 0, templates: 0 }
    for (const value of values) {
      const expected = throughV8(value)
      const encoded = codec.encode(value)
      const decoded = codec.decode(encoded)
      const words = typeof encoded === 'string' && codec.templateOf(decoded)?.words
      expect(spell(decoded)).to.equal(expected)
      if (words) expect(spell(words[0](words, 0)), ++forms.templates).to.equal(expected)
      if (encoded[0] === Mark.structured)
        expect(spell(deserialize(bytesIn(encoded))), ++forms.v8).to.equal(expected)
      else if (typeof encoded === 'string' && isJson(encoded)) forms.json++
    }
    for (const form in forms) expect(forms[form], form).to.be.above(50)
  })

  it('is read from what V8 wrote', () => {
    const codec = new Codec()
    for (const value of values)
      expect(spell(codec.decode(structured(serialize(value))))).to.equal(throughV8(value))
  })
})

describe("the version of V8's format", () => {
  const row = { id: 1, at: new Date(5) }

  it('is written as 15', () => {
    expect([...bytesIn(new Codec().encode(row)).subarray(0, 2)]).to.eql([0xff, 15])
  })

  it('is read as 15 and 16, and a later one is named', () => {
    const inVersion = (version) => structured(serialize(row).fill(version, 1, 2))
    for (const version of [15, 16]) deepStrictEqual(new Codec().decode(inVersion(version)), row)
    expect(() => new Codec().decode(inVersion(17))).to.throw(/version 17/)
  })
})

describe('plain data', () => {
  it("is JSON in a dump, though the cache holds it in V8's format", () => {
    const value = { id: 1, name: '日本', tags: ['a'], none: null }
    const encoded = new Codec().encode(value)
    expect(encoded[0]).to.equal(Mark.structured)
    expect(toEntryLine('n', 'k', encoded, { age: 0 }).value).to.eql(value)
  })
})

describe('damaged bytes', () => {
  const huge = [0xff, 0xff, 0xff, 0xff, 0x07]

  it('that claim a huge length are refused without an allocation of that length', () => {
    const claims = ['A', '"', 'c', 'S', 'B', 'Z', '\\\n'].map((tag) => [
      ...Buffer.from(tag),
      ...huge,
    ])
    const before = process.memoryUsage()
    for (const claim of claims) {
      expect(() => new Codec().decode(structured(Buffer.from([0xff, 15, ...claim, 0x30]))))
        .to.throw()
        .with.property('code', 'ERR_CACHE_DECODE')
    }
    const after = process.memoryUsage()
    for (const kind of ['heapTotal', 'arrayBuffers'])
      expect(after[kind] - before[kind], kind).to.be.below(2 ** 26)
  })

  it('that nest without end are refused', () => {
    const bytes = Buffer.concat([Buffer.from([0xff, 15]), Buffer.from('A\x01'.repeat(1e6))])
    expect(() => new Codec().decode(structured(bytes)))
      .to.throw()
      .with.property('code', 'ERR_CACHE_DECODE')
  })
})

describe('a caller', () => {
  const make = () => ({ at: new Date(1), list: [{ n: 1 }], inner: { text: 'a' } })
  const spoil = (part) => {
    if (part instanceof Date) part.setTime(9)
    else if (ArrayBuffer.isView(part)) new Uint8Array(part.buffer).fill(9)
    else if (Object(part) === part) for (const key in part) (spoil(part[key]), (part[key] = 9))
  }

  it('cannot change what another reads, through what it set or what it got', async () => {
    const cache = new SharedCache({ mode: 'local', namespace: 'spoilt' })
    const body = () => Buffer.alloc(5, 1)
    for (const maker of [make, body, () => ({ ...make(), body: body() })]) {
      const given = maker()
      await cache.set('k', given)
      spoil(given)
      const earlier = await cache.get('k')
      for (let i = 0; i < 300; i++) spoil(await cache.get('k'))
      deepStrictEqual([earlier, await cache.get('k')], range(2, maker))
    }
    await cache.destroy()
  })

  it('leaves nothing behind for the next value when its own fails halfway', () => {
    const codec = new Codec()
    const shared = { n: 1 }
    const before = codec.encode({ shared })
    expect(() => codec.encode({ shared, url: new URL('a:b'), bad() {} })).to.throw(/bad/)
    expect(codec.encode({ shared })).to.equal(before)
  })
})
