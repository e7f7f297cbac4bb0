/**
 * Converts values to and from their encoded form, which protocol/entry.ts describes. Every path that a
 * value takes goes through a codec.
 *
 * Objects are written in V8's format, which is the fastest to read when their shapes recur. Plain data
 * of irregular shapes is written as JSON, because nothing reads that faster than `JSON.parse`.
 */
import { types } from 'node:util'
import { deserialize } from 'node:v8'
import { CacheError, messageOf, show } from '../common/errors.js'
import { writeLatin1 } from '../common/latin1.js'
import { MAX_VALUE_BYTES } from '../common/limits.js'
import { IS_BUN } from '../common/runtime.js'
import { rule } from '../common/validate.js'
import {
  type Bytes,
  byteSize,
  bytesOf,
  type Encoded,
  type InPlace,
  isJson,
  Mark,
  type Stored,
  textOf,
} from '../protocol/entry.js'
import { Classes, type ClassList } from './classes.js'
import { isExactInJson } from './json.js'
import { Audits, Losses } from './losses.js'
import { spellPlace } from './place.js'
import { type InstanceNote, instancesOf, type MakeInstance, revive, standIn } from './revive.js'
import { MAX_SHAPES, Regularity } from './shapes/regularity.js'
import { type Template, templateOf } from './shapes/template.js'
import { Input, ownCopy } from './v8/input.js'
import { Output } from './v8/output.js'
import { Reader } from './v8/reader.js'
import { Writer, type WriterContext } from './v8/writer.js'

/** Replaces the built-in encoding: `JSON`, `flatted`, or your own. Numbers do not go through it. */
export interface Serializer {
  /** Encodes a value as a string or as bytes. It is never called with a number. */
  stringify(value: never): string | Uint8Array
  /**
   * Decodes what `stringify` returned. `data` is a string if that was a string, and otherwise a Buffer.
   */
  parse(data: never): unknown
}

export interface CodecOptions {
  serializer?: Serializer
  classes?: ClassList
  /** The most bytes in an encoded value, apart from its mark. */
  maxBytes?: number
  /** Whether to write all plain data as JSON. */
  prefersJson?: boolean
  /** The cache's option, which a refusal explains. */
  clone?: boolean
}

/** What `decodeInPlace` returns if the owner has changed the value meanwhile. */
export const CHANGED = Symbol('changed')

const STRUCTURED = Mark.structured.charCodeAt(0)
const BUFFER = Mark.buffer.charCodeAt(0)
/** A larger buffer is not kept for the next value. */
const MAX_KEPT_BYTES = 256 * 1024

/** It is taken while in use, because a getter may set another value. */
let spareOutput: Output | undefined
let scratch: Bytes | undefined

/** A value in V8's format, before any instance in it has been revived. */
interface Parsed {
  readonly value: unknown
  readonly notes: InstanceNote[] | undefined
  readonly isPlain: boolean
}

export class Codec implements WriterContext {
  readonly classes: Classes
  readonly clone: boolean | undefined
  readonly regularity: Regularity | undefined
  readonly viewAudits = new Audits()

  readonly #serializer: Serializer | undefined
  readonly #maxBytes: number
  readonly #makeInstance: MakeInstance
  readonly #audits = new Audits()
  /** Whether the last value that was decoded should have a template. */
  #suitsTemplate = false
  /** The count of shapes that this codec's templates were the first to use. */
  #templateShapes = 0

  // Release 0.1.0 on Bun reads JSON, and not V8's format.
  constructor({ serializer, classes, maxBytes, prefersJson = IS_BUN, clone }: CodecOptions = {}) {
    this.clone = clone
    this.#serializer = serializer
    this.classes = new Classes(classes)
    this.#maxBytes = maxBytes ?? Infinity
    this.regularity = prefersJson ? undefined : new Regularity()
    this.#makeInstance = instancesOf(this.classes)
  }

  encode(value: unknown): Encoded {
    if (typeof value === 'number') return value
    let encoded: string
    try {
      encoded = this.#encode(value)
    } catch (cause) {
      if (cause instanceof CacheError) throw cause
      const message = `The value cannot be stored: ${messageOf(cause)}`
      const tooLong = /Invalid string length|Cannot create a string longer/.test(message)
      throw new CacheError(tooLong ? 'ERR_CACHE_TOO_LARGE' : 'ERR_CACHE_INVALID_VALUE', message, {
        cause,
      })
    }
    if (2 * encoded.length <= this.#maxBytes) return encoded
    const bytes = byteSize(encoded.slice(1))
    if (bytes <= this.#maxBytes) return encoded
    throw this.#tooLarge(String(bytes))
  }

  decode(stored: Stored | undefined): unknown {
    if (typeof stored !== 'string') return typeof stored === 'object' ? stored.value : stored
    try {
      if (stored[0] === Mark.structured) return this.#revived(parseText(stored))
      const value = this.#decodeOther(stored)
      // The code of many shapes never gets hot, and their templates are then slower than `JSON.parse`.
      const isRegular = this.#templateShapes <= MAX_SHAPES
      this.#suitsTemplate = isJson(stored) ? isRegular : stored[0] === Mark.text
      return value
    } catch (cause) {
      throw unreadable(cause)
    }
  }

  /** Like `decode`, for a value in the owner's memory. It spares a copy of the bytes where it can. */
  decodeInPlace(source: InPlace): unknown {
    const { mark, segment, from, to } = source
    if (mark === BUFFER) {
      const buffer = ownCopy(segment.bytes, from + 1, to)
      this.#suitsTemplate = false
      return source.isIntact() ? buffer : CHANGED
    }
    const parsed = mark === STRUCTURED ? tryToParse(segment, from + 1, to) : undefined
    if (parsed === undefined) {
      const encoded = source.copy()
      return encoded === undefined ? CHANGED : this.decode(encoded)
    }
    // Check before any class's `decode` runs, which must never see half of each of two values.
    if (!source.isIntact()) return CHANGED
    try {
      return this.#revived(parsed)
    } catch (cause) {
      throw unreadable(cause)
    }
  }

  /** The template of the value that this codec has just decoded, if it should have one. */
  templateOf(value: unknown): Template | undefined {
    const template = this.#suitsTemplate ? templateOf(value) : undefined
    this.#templateShapes += template?.newShapes ?? 0
    return template
  }

  isExactInJson(value: unknown): boolean {
    return isExactInJson(value, this.#maxBytes)
  }

  checkLength(atLeast: number): void {
    if (atLeast > this.#maxBytes) throw this.#tooLarge(`over ${this.#maxBytes}`)
  }

  #encode(value: unknown): string {
    if (this.#serializer) return serialized(this.#serializer.stringify(value as never))
    if (typeof value === 'string') return Mark.text + value
    if (typeof value === 'boolean' || value === null) return String(value)
    if (Buffer.isBuffer(value)) {
      if (this.viewAudits.nextView(value)) this.#warnOfFields(value)
      return Mark.buffer + textOf(value)
    }

    const output = spareOutput ?? new Output()
    spareOutput = undefined
    const writer = new Writer(output, this, this.#audits.next())
    output.guard = writer
    try {
      const start = writer.write(value)
      if (writer.hasStopped) return JSON.stringify(value)
      const isRegular = writer.isRegular && this.regularity !== undefined
      // A fraction takes 9 bytes, so an array of short ones could be twice the size of its JSON.
      if ((isRegular && writer.doubles <= writer.fields) || !this.isExactInJson(value))
        return output.text(start)
      const json = JSON.stringify(value)
      return isRegular && byteSize(json) > output.at ? output.text(start) : json
    } finally {
      output.guard = undefined
      if (output.bytes.length <= MAX_KEPT_BYTES) spareOutput = output
    }
  }

  #warnOfFields(buffer: Buffer): void {
    const losses = new Losses(this.classes, () => spellPlace([]))
    losses.checkFields(buffer, true, false)
    losses.warn()
  }

  #decodeOther(stored: string): unknown {
    switch (stored[0]) {
      case Mark.text:
        return stored.slice(1)
      case Mark.buffer:
        return bytesOf(stored)
      case Mark.serializerText:
        return this.#parse(stored.slice(1))
      case Mark.serializerBytes:
        return this.#parse(bytesOf(stored))
      default:
        return JSON.parse(stored)
    }
  }

  #revived({ value, notes, isPlain }: Parsed): unknown {
    const revived = notes ? revive(value, notes, this.#makeInstance) : value
    this.#suitsTemplate = isPlain
    return revived
  }

  #parse(data: string | Buffer): unknown {
    if (!this.#serializer) throw new Error('it was set with a serializer, and this cache has none')
    return this.#serializer.parse(data as never)
  }

  #tooLarge(bytes: string): CacheError {
    return new CacheError(
      'ERR_CACHE_TOO_LARGE',
      `The value takes ${bytes} bytes, and the limit is ${this.#maxBytes}. ` +
        `A larger maxEntrySize on this instance raises it, up to ${MAX_VALUE_BYTES}.`,
    )
  }
}

function parse(bytes: Bytes, from: number, to: number): Parsed {
  const reader = new Reader(new Input(bytes, from, to))
  const hasNotes = reader.header()
  const value = reader.value()
  const notes = hasNotes && typeof value === 'object' ? reader.value() : undefined
  return { value, notes: notes as InstanceNote[] | undefined, isPlain: reader.isPlain && !hasNotes }
}

/** Only a copy of the bytes can tell a damaged value from one that has changed meanwhile. */
function tryToParse(bytes: Bytes, from: number, to: number): Parsed | undefined {
  try {
    return parse(bytes, from, to)
  } catch {
    return undefined
  }
}

function parseText(encoded: string): Parsed {
  if (isBunsFormat(encoded))
    return { value: readBunsFormat(encoded), notes: undefined, isPlain: false }
  const isShort = encoded.length <= MAX_KEPT_BYTES
  const bytes = isShort ? (scratch ??= allocate(MAX_KEPT_BYTES)) : allocate(encoded.length)
  writeLatin1(bytes.bytes, encoded, 0)
  return parse(bytes, 1, encoded.length)
}

function allocate(length: number): Bytes {
  // The reader may look a few bytes past the end.
  const bytes = Buffer.allocUnsafeSlow(length + 4)
  return { bytes, view: new DataView(bytes.buffer) }
}

/**
 * Whether release 0.1.0 wrote these bytes on Bun, with Bun's own `serialize`. They start with a small
 * 32-bit version, or with 0xff and "BUN" if the value holds a Buffer.
 */
const isBunsFormat = (encoded: string): boolean =>
  encoded[1] === '\xff' ? encoded.startsWith('BUN', 2) : encoded.startsWith('\0\0\0', 2)

function readBunsFormat(encoded: string): unknown {
  if (IS_BUN) return deserialize(bytesOf(encoded))
  throw new Error(
    'hivecache 0.1.0 stored it on Bun, in a format that only Bun reads. Set it again with this release',
  )
}

/** Decodes a structured value in a process that has none of its classes, to check or to print it. */
export function decodeWithStandIns(encoded: string): unknown {
  try {
    const { value, notes } = parseText(encoded)
    return notes ? revive(value, notes, standIn) : value
  } catch (cause) {
    throw unreadable(cause)
  }
}

const jsonCodec = new Codec({ prefersJson: true })

/** Encodes a value again as JSON, if it is plain data in V8's format. Any other stays as it is. */
export function toJsonIfPlain(encoded: Encoded): Encoded {
  if (typeof encoded !== 'string' || encoded[0] !== Mark.structured) return encoded
  try {
    const { value, isPlain } = parseText(encoded)
    const again = isPlain ? jsonCodec.encode(value) : encoded
    return typeof again === 'string' && isJson(again) ? again : encoded
  } catch {
    // What this process cannot read is passed on whole.
    return encoded
  }
}

function unreadable(cause: unknown): CacheError {
  const message = `The stored value cannot be read: ${messageOf(cause)}`
  return new CacheError('ERR_CACHE_DECODE', message, { cause })
}

function serialized(output: unknown): string {
  if (typeof output === 'string') return Mark.serializerText + output
  if (types.isUint8Array(output)) return Mark.serializerBytes + textOf(output)
  throw new Error(`serializer.stringify returned ${show(output)}, not a string or a Buffer`)
}

export const SERIALIZER = rule('an object with stringify and parse functions', (value) => {
  const serializer = value as Partial<Serializer> | null
  return typeof serializer?.stringify === 'function' && typeof serializer.parse === 'function'
})
