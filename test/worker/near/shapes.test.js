/** The code that is compiled for a shape must agree with JSON, or give up. */
import { deepStrictEqual } from 'node:assert'
import { expect } from 'chai'
import fc from 'fast-check'
import { SharedCache } from 'hivecache'
import { ShapeParser } from '../../../dist/esm/worker/near/shape-parser.js'
import { ShapeWriter } from '../../../dist/esm/worker/near/shape-writer.js'
import { fromTemplate, templateOf } from '../../../dist/esm/worker/near/template.js'
import { range } from '../../support/tools.js'

const make = (changes) => ({
  'a"\n': 1,
  list: ['x'],
  é: { n: 1 },
  twin: { n: 2 },
  none: {},
  ...changes,
})
const SAMPLE = JSON.stringify(make())

function trainedWriter() {
  const writer = new ShapeWriter()
  while (writer.write(make()) === undefined) writer.learn(SAMPLE)
  return writer
}

function trainedParser() {
  const parser = new ShapeParser()
  parser.learn(range(30, () => templateOf(make())).at(-1))
  return parser
}

const viewOf = (text) => new DataView(Uint8Array.from(Buffer.from(text, 'latin1')).buffer)

describe('a known shape', () => {
  it('is written and parsed as JSON would, with any primitives', () => {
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
    const [writer, parser] = [trainedWriter(), trainedParser()]
    const check = (a, list, n) => {
      const value = make({ 'a"\n': a, list, é: { n } })
      const json = writer.write(value)
      expect(json).to.equal(JSON.stringify(value))
      deepStrictEqual(fromTemplate(parser.parse(json)), value)
      deepStrictEqual(fromTemplate(parser.parse(json, viewOf(`"12${json}34"`), 3)), value)
    }
    const list = fc.array(primitive, { maxLength: 4 })
    fc.assert(fc.property(primitive, list, primitive, check), { numRuns: 3000 })
  })

  it('is not written if JSON would change the value, or the shape differs', () => {
    const shared = { n: 1 }
    const { list, ...rest } = make()
    const leaves = [NaN, -0, undefined, 1n, new Date(0), () => {}, Symbol(), {}, [], Object('a')]
    const lists = [
      new Array(1),
      [undefined],
      [{}],
      Object.assign([1], { more: 1 }),
      class extends Array {}.of(1),
      { length: 0 },
      null,
    ]
    const objects = [
      null,
      [],
      'a',
      { m: 1 },
      { n: 1, m: 1 },
      {},
      Object.assign(new (class {})(), shared),
    ]
    const others = [
      ...[...leaves, '"', '\\', '\n', '日', 'a'.repeat(1e5)].map((n) => make({ é: { n } })),
      ...lists.map((list) => make({ list })),
      ...objects.map((twin) => make({ twin })),
      make({ é: shared, twin: shared }),
      make({ none: new Map() }),
      make({ more: 1 }),
      rest,
      { ...rest, list },
      Object.defineProperty(make(), 'toJSON', { value: () => 1 }),
      Object.defineProperty(make(), 'list', { get: () => JSON.parse('{') }),
    ]
    for (const [i, value] of others.entries())
      expect(trainedWriter().write(value), `value ${i}`).to.equal(undefined)
  })

  it('is not parsed from a number that JSON refuses', () => {
    for (const number of ['01', '1.', '.5', '-', '1e5x', '+1', '', '1.2.3', '00.5', 'tru', 'falsy'])
      expect(trainedParser().parse(SAMPLE.replace(':1,', `:${number},`)), number).to.equal(
        undefined,
      )
  })

  it('is parsed as JSON would, or not at all, from a text with a byte changed or its end cut off', () => {
    const json = JSON.stringify(make({ list: ['some text', 12.5, true, null] }))
    const texts = range(json.length).flatMap((at) => [
      json.slice(0, at),
      ...[...'"\\\n09.e-,]}\xa2'].map((byte) => json.slice(0, at) + byte + json.slice(at + 1)),
    ])
    let parsed = 0
    for (const text of texts) {
      // In the second view, the bytes that were cut off still follow.
      for (const view of [viewOf(text), viewOf(text + json.slice(text.length) + '1111')]) {
        const template = trainedParser().parse(text, view, 0)
        if (template === undefined) continue
        deepStrictEqual(fromTemplate(template), JSON.parse(text))
        parsed++
      }
    }
    expect(parsed).to.be.above(50)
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
