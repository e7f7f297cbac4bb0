/** Generated and mutated input for everything that parses. FUZZ_SEED and FUZZ_RUNS widen the search. */
import { deepStrictEqual } from 'node:assert'
import { createHash } from 'node:crypto'
import { closeSync, openSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { expect } from 'chai'
import fc from 'fast-check'
import { CacheError, SharedCache } from 'hivecache'
import { Owner } from '../../dist/esm/primary/owner.js'
import { checkSnapshot, readSnapshot } from '../../dist/esm/primary/snapshot/format.js'
import { Codec } from '../../dist/esm/protocol/values/codec.js'
import { parseEntry, parseObject, paramsOf, toEntryLine } from '../../dist/esm/files/entry-line.js'
import { FrameReader } from '../../dist/esm/protocol/wire/frame-reader.js'
import { readLines } from '../../dist/esm/files/lines.js'
import { OPERATIONS } from '../../dist/esm/protocol/operations.js'
import { ShapeParser } from '../../dist/esm/worker/near/shape-parser.js'
import { fromTemplate, templateOf } from '../../dist/esm/worker/near/template.js'
import {
  frame,
  framesIn,
  FrameType,
  greeting,
  OPERATION_NAMES,
  rawSocket,
  request,
} from '../support/raw.js'
import { ROOT, useStage } from '../support/stage.js'
import { range } from '../support/tools.js'

const seed = Number(process.env.FUZZ_SEED ?? 8)
const runs = (usual) => ({
  seed,
  numRuns: usual * Number(process.env.FUZZ_RUNS ?? 1),
  includeErrorInReport: true,
})

const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string({ size: 'medium' }),
  fc.constantFrom('\ud800', '\x03', '"]=1;//'),
)
const name = fc.oneof(text, fc.constantFrom('__proto__', 'constructor', 'toString', '0', 'a', 'b'))
const value = fc.anything({
  key: name,
  values: [text, fc.double(), fc.integer(), fc.boolean(), fc.constantFrom(null, undefined)],
  withBigInt: true,
  withDate: true,
  withMap: true,
  withSet: true,
  withTypedArray: true,
  maxDepth: 3,
})
const { item } = fc.letrec((tie) => ({
  item: fc.oneof(
    { maxDepth: 3 },
    text,
    fc.double(),
    fc.integer(),
    fc.boolean(),
    fc.constant(null),
    fc.array(tie('item')),
    fc.dictionary(
      text.filter((name) => name !== '__proto__'),
      tie('item'),
      { noNullPrototype: true },
    ),
  ),
}))

/** Flips, overwrites, cuts out and repeats bytes. */
const mutations = fc.array(fc.tuple(fc.nat(3), fc.nat(), fc.nat(255)), {
  minLength: 1,
  maxLength: 4,
})
function mutated(original, changes) {
  let bytes = Buffer.from(original)
  for (const [kind, where, byte] of changes) {
    const at = where % (bytes.length || 1)
    const [end, from] = kind === 2 ? [at, at + byte] : [at + byte, at]
    if (kind < 2) bytes[at] = kind ? byte : bytes[at] ^ (1 << (byte % 8))
    else bytes = Buffer.concat([bytes.subarray(0, end), bytes.subarray(from)])
  }
  return bytes
}

/** Runs it, and lets only the expected kind of error through unnoticed. */
function refusesCleanly(parse, isExpected) {
  try {
    parse()
  } catch (error) {
    if (!isExpected(error)) throw error
  }
}

describe('fuzzing', function () {
  this.timeout(600_000)
  const stage = useStage()
  const prototypes = () => [Object, Array].map(({ prototype }) => Reflect.ownKeys(prototype))
  const pristine = prototypes()
  afterEach(() => expect(prototypes()).to.eql(pristine))

  function withFile(bytes, use) {
    const fd = openSync(stage.file('input', bytes), 'r')
    try {
      return use(fd)
    } finally {
      closeSync(fd)
    }
  }

  it('frames come back the same, whole or byte by byte', () => {
    const property = fc.property(fc.array(item, { maxLength: 3 }), (items) => {
      const bytes = Buffer.concat(items.map((item, i) => frame(4, i, 2 ** 32 - 1, item)))
      for (const chunks of [[bytes], [...bytes].map((byte) => Buffer.of(byte))]) {
        deepStrictEqual(
          framesIn(chunks).map(({ id, handle, item }) => [id, handle, item]),
          items.map((item, i) => [i, 2 ** 32 - 1, item]),
        )
      }
    })
    fc.assert(property, runs(500))
  })

  it('frames come back the same from a buffer that each read overwrites', () => {
    const property = fc.property(
      fc.array(item, { maxLength: 5 }),
      fc.integer({ min: 1, max: 60 }),
      (items, size) => {
        const bytes = Buffer.concat(items.map((item) => frame(4, 1, 1, item)))
        const [reader, buffer, found] = [new FrameReader(), Buffer.alloc(size), []]
        for (let at = 0; at < bytes.length; at += size) {
          const chunk = buffer.subarray(0, bytes.copy(buffer, 0, at))
          for (reader.push(chunk); reader.next();) found.push(reader.item)
          reader.copyRestOf(chunk)
          buffer.fill(0xff)
        }
        deepStrictEqual(found, items)
      },
    )
    fc.assert(property, runs(500))
  })

  it('a mutated frame is read or refused as malformed', () => {
    const property = fc.property(item, mutations, (item, changes) => {
      refusesCleanly(
        () => framesIn([mutated(frame(4, 1, 1, item), changes)]),
        ({ code }) => code === 'ERR_CACHE_PROTOCOL',
      )
    })
    fc.assert(property, runs(5000))
  })

  it('values come back as structuredClone gives them, also through a line of a dump', () => {
    const codec = new Codec()
    // As text, because two invalid dates are never equal.
    const shown = (value) =>
      inspect(value, { depth: 9, maxArrayLength: null, maxStringLength: null })
    const property = fc.property(value, (value) => {
      const encoded = codec.encode(value)
      const line = JSON.stringify(toEntryLine('n', 'k', encoded, { age: 0 }))
      deepStrictEqual(parseEntry(parseObject(line)).value, encoded)
      deepStrictEqual(shown(codec.decode(encoded)), shown(structuredClone(value)))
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

  it('the shape parser gives what JSON.parse would, or nothing, also for a mutated text', () => {
    let parsed = 0
    const primitive = fc.oneof(
      text,
      fc.string(),
      fc.double({ noNaN: true, noDefaultInfinity: true }),
      fc.integer(),
      fc.boolean(),
      fc.constant(null),
    )
    const { shape } = fc.letrec((tie) => ({
      shape: fc.dictionary(
        fc.oneof(name, fc.string({ unit: fc.constantFrom(...'a.*|()[]{}^$+?\\"/') })),
        fc.oneof({ maxDepth: 2 }, fc.constantFrom('primitive', 'array'), tie('shape')),
        { maxKeys: 3 },
      ),
    }))
    const valueOf = (shape) =>
      shape === 'primitive'
        ? primitive
        : shape === 'array'
          ? fc.array(primitive, { maxLength: 5 })
          : fc
              .tuple(...Object.values(shape).map(valueOf))
              .map((values) =>
                Object.fromEntries(Object.keys(shape).map((name, i) => [name, values[i]])),
              )
    const texts = shape.chain((shape) =>
      fc.array(
        valueOf(shape).map((value) => JSON.stringify(value)),
        { minLength: 8 },
      ),
    )
    const property = fc.property(texts, mutations, (texts, changes) => {
      const template = range(30, () => templateOf(JSON.parse(texts[0]))).at(-1)
      if (!template) return
      for (const text of [...texts, mutated(Buffer.from(texts[0]), changes).toString()]) {
        const parser = new ShapeParser()
        parser.learn(template)
        const found = parser.parse(text)
        if (!found) continue
        parsed++
        deepStrictEqual(fromTemplate(found), JSON.parse(text))
        expect(JSON.stringify(fromTemplate(found))).to.equal(JSON.stringify(JSON.parse(text)))
      }
    })
    // A process compiles only so many shapes.
    fc.assert(property, { seed, numRuns: 300 })
    expect(parsed).to.be.above(500)
  })

  it('a mutated snapshot is refused, and with its checksum mended it loads or leaves nothing', () => {
    const original = readFileSync(join(ROOT, 'test/fixtures/version-1.snapshot'))
    const body = original.subarray(0, original.lastIndexOf('{'))
    const property = fc.property(mutations, (changes) => {
      const damaged = mutated(original, changes)
      if (!damaged.equals(original)) expect(() => withFile(damaged, checkSnapshot)).to.throw()
      const forged = mutated(body, changes)
      const trailer = `{"sha256":"${createHash('sha256').update(forged).digest('hex')}"}\n`
      const owner = new Owner()
      const isEmpty = () => owner.overview().namespaces.every(({ size }) => size === 0)
      refusesCleanly(
        () =>
          withFile(Buffer.concat([forged, Buffer.from(trailer)]), (fd) => readSnapshot(fd, owner)),
        ({ message }) => /^line \d+ is bad/.test(message) && isEmpty(),
      )
      owner.close()
    })
    fc.assert(property, runs(1000))
  })

  it('a mutated dump file is read or refused with a reason', () => {
    const original = readFileSync(join(ROOT, 'test/fixtures/version-1.jsonl'))
    const readAll = (fd) =>
      [...readLines(fd)].map(({ text }) => paramsOf(parseEntry(parseObject(text)).line))
    const property = fc.property(mutations, (changes) => {
      refusesCleanly(
        () => withFile(mutated(original, changes), readAll),
        (error) => error.name === 'Error',
      )
    })
    fc.assert(property, runs(1000))
  })

  it('load takes a dump or refuses it whole', async () => {
    const cache = new SharedCache({ namespace: 'fuzz' })
    const field = fc.oneof(fc.nat(), value)
    const entry = fc.tuple(
      fc.oneof(text, value),
      fc.dictionary(fc.constantFrom('value', 'ttl', 'start', 'size', 'tags', '__proto__'), field),
    )
    const property = fc.asyncProperty(
      fc.oneof(value, fc.array(entry, { maxLength: 2 })),
      async (dump) => {
        await cache.set('there before', 1)
        const error = await cache.load(dump).catch((error) => error)
        if (error) expect(error).to.be.instanceOf(CacheError)
        expect(await cache.has('there before')).to.equal(!!error)
      },
    )
    await fc.assert(property, runs(2000))
  })

  it('an owner outlives whatever a connection sends, and its other clients never notice', async () => {
    const { primary, workers } = await stage.cluster(1)
    const cache = await workers[0].cache({ namespace: 'bystander', failsafe: 'reject' })
    // prettier-ignore
    const SMALL = [
      undefined, 0, 1, 2, 'k', '\x01\0\0\0hash', 'get', 'lock', 'always', true, ['k'], [1], [undefined], ['set', 'dispose'],
      { ttl: 1 }, { max: 1 }, { timeout: 5 }, { listing: 'details' }, { name: '', message: '' },
    ]
    const small = fc.constantFrom(...SMALL)
    // Mostly arguments that the guards let through, or the handlers would hardly be reached.
    const fitting = (op) =>
      fc.tuple(...OPERATIONS[op].guards.map((guard) => fc.constantFrom(...SMALL.filter(guard))))
    const call = fc
      .constantFrom(...OPERATION_NAMES)
      .chain((op) =>
        fc
          .tuple(
            fc.nat(3),
            fc.oneof(
              { weight: 4, arbitrary: fitting(op) },
              fc.array(fc.oneof(small, item), { maxLength: 5 }),
            ),
          )
          .map(([id, args]) => request(op, id, ...args)),
      )
    const stray = fc
      .tuple(fc.nat(FrameType.request), fc.nat(2), fc.nat(2), item)
      .map((parts) => frame(...parts))
    const calls = fc.array(fc.oneof({ weight: 60, arbitrary: call }, stray), {
      minLength: 30,
      maxLength: 60,
    })
    let count = 0
    const property = fc.asyncProperty(
      calls,
      fc.option(mutations, { freq: 2 }),
      async (frames, changes) => {
        const bytes = Buffer.concat([greeting('fuzzed'), ...frames])
        const socket = await rawSocket(stage)
        const chunks = []
        await new Promise((resolve) =>
          socket
            .on('data', (chunk) => chunks.push(chunk))
            .on('close', resolve)
            .end(changes ? mutated(bytes, changes) : bytes),
        )
        expect(framesIn(chunks).filter(({ item }) => item?.[0] === 'ERR_CACHE_INTERNAL')).to.eql([])
        expect(await cache.incr('n')).to.equal(++count)
      },
    )
    await fc.assert(property, runs(600))
    expect(primary.child.output).to.eql({ stdout: '', stderr: '' })
    expect(await primary.run(() => Object.keys(Object.prototype))).to.eql([])
  })
})
