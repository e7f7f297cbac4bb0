/** Generated and mutated values. FUZZ_SEED and FUZZ_RUNS widen the search. */
import { deepStrictEqual } from 'node:assert'
import { inspect } from 'node:util'
import { expect } from 'chai'
import fc from 'fast-check'
import { parseEntry, parseObject, toEntryLine } from '../../dist/esm/files/entry-line.js'
import { Codec, toJsonIfPlain } from '../../dist/esm/values/codec.js'
import { templateOf } from '../../dist/esm/values/shapes/template.js'
import {
  mutated,
  mutations,
  name,
  refusesCleanly,
  runs,
  seed,
  text,
  value,
} from '../support/fuzz.js'
import { range } from '../support/tools.js'

const fromTemplate = ({ words }) => words[0](words, 0)

describe('fuzzing of values', function () {
  this.timeout(600_000)
  const prototypes = () => [Object, Array].map(({ prototype }) => Reflect.ownKeys(prototype))
  const pristine = prototypes()
  afterEach(() => expect(prototypes()).to.eql(pristine))

  it('values come back as structuredClone gives them, also through a line of a dump', () => {
    const codec = new Codec()
    // As text, because two invalid dates are never equal.
    const shown = (value) =>
      inspect(value, { depth: 9, maxArrayLength: null, maxStringLength: null })
    const property = fc.property(value, (value) => {
      const encoded = codec.encode(value)
      const line = JSON.stringify(toEntryLine('n', 'k', encoded, { age: 0 }))
      const loaded = parseEntry(parseObject(line)).value
      deepStrictEqual(toJsonIfPlain(loaded), toJsonIfPlain(encoded))
      for (const stored of [encoded, loaded])
        deepStrictEqual(shown(codec.decode(stored)), shown(structuredClone(value)))
    })
    fc.assert(property, runs(3000))
  })

  it('a mutated value is read or refused', () => {
    const codec = new Codec()
    const property = fc.property(value, mutations, (value, changes) => {
      const bytes = mutated(Buffer.from(codec.encode([value]), 'latin1'), changes)
      refusesCleanly(
        () => codec.decode(bytes.toString('latin1')),
        ({ code }) => code === 'ERR_CACHE_DECODE',
      )
    })
    fc.assert(property, runs(5000))
  })

  it("a near copy's template gives what a parse would, whatever the names", () => {
    let made = 0
    const json = fc.anything({
      key: name,
      values: [text, fc.integer(), fc.constant(null)],
      maxDepth: 3,
    })
    const property = fc.property(fc.dictionary(name, json, { maxKeys: 4 }), (value) => {
      const source = JSON.stringify(value)
      const template = range(100, () => templateOf(JSON.parse(source))).at(-1)
      if (!template) return
      made++
      const [first, second] = range(2, () => fromTemplate(template))
      deepStrictEqual(first, JSON.parse(source))
      const empty = (part) =>
        Object(part) === part &&
        Object.keys(part).forEach((key) => (empty(part[key]), delete part[key]))
      empty(first)
      expect([JSON.stringify(second), JSON.stringify(fromTemplate(template))]).to.eql([
        source,
        source,
      ])
    })
    fc.assert(property, { seed, numRuns: 200 })
    expect(made).to.be.above(40)
  })
})
