/** Generated and mutated input for everything that parses. FUZZ_SEED and FUZZ_RUNS widen the search. */
import { deepStrictEqual } from 'node:assert'
import { createHash } from 'node:crypto'
import { closeSync, openSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import fc from 'fast-check'
import { CacheError, SharedCache } from 'hivecache'
import { Owner } from '../../dist/esm/primary/owner.js'
import { checkSnapshot, readSnapshot } from '../../dist/esm/primary/snapshot/format.js'
import { parseEntry, parseObject, paramsOf } from '../../dist/esm/files/entry-line.js'
import { FrameReader } from '../../dist/esm/protocol/wire/frame-reader.js'
import { readLines } from '../../dist/esm/files/lines.js'
import { OPERATIONS } from '../../dist/esm/protocol/operations.js'
import { mutated, mutations, refusesCleanly, runs, text, value } from '../support/fuzz.js'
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
