/** A shape that is known makes values faster to write and read, and must never change them. */
import { deepStrictEqual } from 'node:assert'
import { deserialize } from 'node:v8'
import { expect } from 'chai'
import fc from 'fast-check'
import { SharedCache } from 'hivecache'
import { Codec } from '../../dist/esm/values/codec.js'
import { range } from '../support/tools.js'

const make = (changes) => ({
  'a"\n': 1,
  list: ['x'],
  é: { n: 1 },
  twin: { n: 2 },
  none: {},
  ...changes,
})

class Items extends Array {}
class Twin {}

/** The codec has written and read the shape so often that it has compiled code. */
function trainedCodec() {
  const codec = new Codec({ classes: [Items, Twin] })
  range(300, () => codec.decode(codec.encode(make())))
  return codec
}

/** The value as it would lie in the owner's memory, with other bytes before and after it. */
function inPlace(encoded, after = '34') {
  const bytes = Buffer.from(
    Uint8Array.from(Buffer.from(`"12${encoded}${after}1111`, 'latin1')).buffer,
  )
  return {
    segment: { bytes, view: new DataView(bytes.buffer) },
    from: 3,
    to: 3 + encoded.length,
    mark: encoded.charCodeAt(0),
    isIntact: () => true,
    copy: () => encoded,
  }
}

function outcomeOf(decode) {
  try {
    return { value: decode() }
  } catch (error) {
    expect(error.code).to.equal('ERR_CACHE_DECODE')
    return 'refused'
  }
}

describe('a known shape', () => {
  it('is written and read as V8 would, with any primitives', () => {
    const decimal = fc.tuple(fc.nat(), fc.nat(9)).map(([n, places]) => n / 10 ** places)
    const text = fc.string({ unit: fc.constantFrom(...'az09 é\x7f{}[],:') })
    const number = fc.oneof(
      fc.integer(),
      fc.maxSafeInteger(),
      decimal,
      fc.double({ noNaN: true, noDefaultInfinity: true }),
    )
    const primitive = fc.oneof(
      text,
      number.map((n) => n + 0),
      fc.boolean(),
      fc.constant(null),
    )
    const codec = trainedCodec()
    const check = (a, list, n) => {
      const value = make({ 'a"\n': a, list, é: { n } })
      const encoded = codec.encode(value)
      deepStrictEqual(deserialize(Buffer.from(encoded.slice(1), 'latin1')), value)
      deepStrictEqual(codec.decode(encoded), value)
      deepStrictEqual(codec.decodeInPlace(inPlace(encoded)), value)
    }
    const list = fc.array(primitive, { maxLength: 4 })
    fc.assert(fc.property(primitive, list, primitive, check), { numRuns: 3000 })
  })

  it('does not change a value that nearly has it', () => {
    const shared = { n: 1 }
    const { list, ...rest } = make()
    const leaves = [NaN, -0, undefined, 1n, new Date(0), {}, [], Object('a')]
    const lists = [
      new Array(1),
      [undefined],
      [{}],
      Object.assign([1], { more: 1 }),
      Items.of(1),
      { length: 0 },
      null,
    ]
    const objects = [null, [], 'a', { m: 1 }, { n: 1, m: 1 }, {}, Object.assign(new Twin(), shared)]
    const others = [
      ...[...leaves, '"', '\\', '\n', '日', 'a'.repeat(1e5)].map((n) => make({ é: { n } })),
      ...lists.map((list) => make({ list })),
      ...objects.map((twin) => make({ twin })),
      make({ é: shared, twin: shared }),
      make({ none: new Map() }),
      make({ more: 1 }),
      rest,
      { ...rest, list },
    ]
    for (const value of others) {
      const codec = trainedCodec()
      const found = codec.decode(codec.encode(value))
      deepStrictEqual(found, value)
      expect(Object.keys(found)).to.eql(Object.keys(value))
      expect(found.é === found.twin).to.equal(value.é === value.twin)
    }
    const codec = trainedCodec()
    const withToJson = Object.defineProperty(make(), 'toJSON', { value: () => 1 })
    deepStrictEqual(codec.decode(codec.encode(withToJson)), make())
  })

  it('does not let through what cannot be stored', () => {
    const values = [
      ...[() => {}, Symbol()].map((n) => make({ é: { n } })),
      Object.defineProperty(make(), 'list', { get: () => JSON.parse('{') }),
    ]
    for (const value of values)
      expect(() => trainedCodec().encode(value))
        .to.throw()
        .with.property('code', 'ERR_CACHE_INVALID_VALUE')
  })

  it('is read in place as from a copy, with a byte changed or its end cut off', () => {
    const codec = trainedCodec()
    const whole = codec.encode(make({ list: ['some text', 12.5, true, null] }))
    let read = 0
    for (let at = 1; at < whole.length; at++) {
      // The bytes that were cut off still follow.
      const cut = inPlace(whole.slice(0, at), whole.slice(at))
      expect(
        outcomeOf(() => codec.decodeInPlace(cut)),
        `cut at ${at}`,
      ).to.equal('refused')
      for (const byte of '"\\\n\0\x0109.e-,]{\xa2') {
        const text = whole.slice(0, at) + byte + whole.slice(at + 1)
        const outcome = outcomeOf(() => codec.decodeInPlace(inPlace(text)))
        deepStrictEqual(
          outcome,
          outcomeOf(() => codec.decode(text)),
        )
        if (outcome !== 'refused') read++
      }
    }
    expect(read).to.be.above(50)
  })

  it('comes back whole when a getter sets another value of that shape', async () => {
    const cache = new SharedCache({ mode: 'local', namespace: 'shapes' })
    for (let i = 0; i < 1000; i++) await cache.set('k', make())
    const get = () => (void cache.set('inner', make({ list: ['inner'] })), 5)
    await cache.set('k', make({ twin: Object.defineProperty({}, 'n', { enumerable: true, get }) }))
    const found = await cache.getMany(['k', 'inner'])
    await cache.destroy()
    deepStrictEqual(found, [make({ twin: { n: 5 } }), make({ list: ['inner'] })])
  })
})
