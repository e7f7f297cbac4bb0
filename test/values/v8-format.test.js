/** The reader and writer of V8's format, with V8 itself as the oracle. */
import { deepStrictEqual } from 'node:assert'
import { deserialize, serialize } from 'node:v8'
import { expect } from 'chai'
import fc from 'fast-check'
import { Mark } from '../../dist/esm/protocol/entry.js'
import { Codec } from '../../dist/esm/values/codec.js'
import { Output } from '../../dist/esm/values/v8/output.js'
import { Writer } from '../../dist/esm/values/v8/writer.js'
import { samples, STORED_ON_BUN } from '../../scripts/smoke/samples.js'

const codec = new Codec()
const output = new Output()

/** A codec writes some values in other forms, so this uses the writer itself and never lets it stop. */
function write(value) {
  const context = {
    classes: codec.classes,
    regularity: codec.regularity,
    viewAudits: codec.viewAudits,
    isExactInJson: () => false,
  }
  const start = new Writer(output, context, false).write(value)
  return Buffer.from(output.text(start + Mark.structured.length), 'latin1')
}

const read = (bytes) => codec.decode(Mark.structured + bytes.toString('latin1'))

function crosses(value) {
  deepStrictEqual(deserialize(write(value)), value)
  deepStrictEqual(read(serialize(value)), value)
}

/** The samples without classes, which V8 itself does not keep. */
const builtIns = () => ({ ...samples(), url: null, instances: null })

describe("V8's format in JavaScript", () => {
  it('agrees with V8 on every kind of value', () => crosses(builtIns()))

  it('agrees with V8 on random values', () => {
    const anything = fc.anything({
      withBigInt: true,
      withBoxedValues: true,
      withMap: true,
      withSet: true,
      withSparseArray: true,
      withTypedArray: true,
      stringUnit: 'binary',
    })
    fc.assert(fc.property(anything, crosses), { numRuns: 500, seed: 1 })
  })

  it('keeps a resizable ArrayBuffer resizable', () => {
    const buffer = new ArrayBuffer(2, { maxByteLength: 9 })
    for (const copy of [deserialize(write(buffer)), read(serialize(buffer))]) {
      expect([copy.byteLength, copy.maxByteLength]).to.eql([2, 9])
    }
  })

  it('refuses a value that is cut short, at any byte', () => {
    const bytes = write(builtIns())
    for (let length = 0; length < bytes.length; length++) {
      expect(() => read(bytes.subarray(0, length))).to.throw("not in V8's format")
    }
  })

  it('reads an error with a cause that Node 20 wrote, on any Node', () => {
    const error = read(Buffer.from('ff0f72526d22016d636f22016149027b0173220273742e', 'hex'))
    expect(error).to.be.instanceOf(RangeError)
    expect([error.message, error.cause, error.stack]).to.eql(['m', { a: 1 }, 'st'])
  })

  it('says that only Bun reads what release 0.1.0 stored there', () => {
    for (const [base64] of STORED_ON_BUN) {
      expect(() => read(Buffer.from(base64, 'base64'))).to.throw('only Bun reads')
    }
  })
})
