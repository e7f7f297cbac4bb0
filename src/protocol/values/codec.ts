/**
 * Converts values to and from their encoded form. A number is encoded as itself. Any other value becomes
 * a string whose first character, its mark, says how to read the rest. JSON text needs no mark, because
 * it never starts with one of these characters. Bytes are kept as Latin-1 text, which V8 stores at one
 * byte a character with a 16-byte header, where a Buffer would cost about 200 bytes more.
 *
 * Snapshots and external layers store this form, so a mark's meaning never changes.
 */
import { types } from 'node:util'
import { CacheError, messageOf, show } from '../../common/errors.js'
import { rule } from '../../common/validate.js'
import { Classes, type ClassList } from './classes.js'
import { classify } from './classify.js'
import type { Encoded, Stored } from './entry.js'
import { Flattener } from './flatten.js'
import { warnOfLoss } from './losses.js'
import { instancesOf, type MakeInstance, standIn } from './revive.js'
import { readStructured, writePlain, writeStructured } from './structured.js'

export const Mark = {
  text: '\x01',
  buffer: '\x02',
  structured: '\x03',
  serializerText: '\x04',
  serializerBytes: '\x05',
} as const

/** Replaces the built-in encoding: `JSON`, `flatted`, or your own. Numbers do not go through it. */
export interface Serializer {
  /** Encodes a value as a string or as bytes. It is never called with a number. */
  stringify(value: never): string | Uint8Array
  /**
   * Decodes what `stringify` returned. `data` is a string if that was a string, and otherwise a Buffer.
   */
  parse(data: never): unknown
}

export function isJson(encoded: string): boolean {
  return encoded.charCodeAt(0) > 5
}

/** Whether the encoded value is a string, a boolean or null. */
export function isPrimitive(encoded: string): boolean {
  return encoded[0] === Mark.text || (isJson(encoded) && encoded[0] !== '{' && encoded[0] !== '[')
}

export const bytesOf = (encoded: string): Buffer => Buffer.from(encoded.slice(1), 'latin1')
export const textOf = (bytes: Uint8Array): string =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength).toString('latin1')

/**
 * Looking for symbol-keyed and non-enumerable fields would take as long as the rest of encoding plain
 * data. It only leads to one warning, so a codec does it for its first values and then for a sample.
 */
const FIRST_AUDITS = 256
const AUDIT_PERIOD = 257

export class Codec {
  readonly #serializer: Serializer | undefined
  readonly #classes: Classes
  readonly #makeInstance: MakeInstance
  #plainValues = 0

  constructor({ serializer, classes }: { serializer?: Serializer; classes?: ClassList } = {}) {
    this.#serializer = serializer
    this.#classes = new Classes(classes)
    this.#makeInstance = instancesOf(this.#classes)
  }

  encode(value: unknown): Encoded {
    if (typeof value === 'number') return value
    try {
      if (this.#serializer) return serialized(this.#serializer.stringify(value as never))
      if (typeof value === 'string') return Mark.text + value
      if (Buffer.isBuffer(value)) return Mark.buffer + value.toString('latin1')
      const kind = classify(value)
      if (kind !== 'other') this.audit(value)
      if (kind === 'json') return JSON.stringify(value)
      const plain = kind === 'plain' ? writePlain(value) : undefined
      return Mark.structured + textOf(plain ?? writeStructured(value, this.#classes))
    } catch (cause) {
      if (cause instanceof CacheError) throw cause
      const message = `The value cannot be stored: ${messageOf(cause)}`
      const tooLong = /Invalid string length|Cannot create a string longer/.test(message)
      throw new CacheError(tooLong ? 'ERR_CACHE_TOO_LARGE' : 'ERR_CACHE_INVALID_VALUE', message, {
        cause,
      })
    }
  }

  /** Warns if plain data has hidden fields. It looks at only some of the values that it is given. */
  audit(value: unknown): void {
    if (++this.#plainValues > FIRST_AUDITS && this.#plainValues % AUDIT_PERIOD !== 0) return
    const flattener = new Flattener(this.#classes)
    flattener.flatten(value)
    flattener.losses.forEach(warnOfLoss)
  }

  decode(stored: Stored | undefined): unknown {
    if (typeof stored !== 'string') return typeof stored === 'object' ? stored.value : stored
    try {
      switch (stored[0]) {
        case Mark.text:
          return stored.slice(1)
        case Mark.buffer:
          return bytesOf(stored)
        case Mark.structured:
          return readStructured(bytesOf(stored), this.#makeInstance)
        case Mark.serializerText:
          return this.#parse(stored.slice(1))
        case Mark.serializerBytes:
          return this.#parse(bytesOf(stored))
        default:
          return JSON.parse(stored)
      }
    } catch (cause) {
      throw unreadable(cause)
    }
  }

  #parse(data: string | Buffer): unknown {
    if (!this.#serializer) throw new Error('it was set with a serializer, and this cache has none')
    return this.#serializer.parse(data as never)
  }
}

/** Decodes a structured value in a process that has none of its classes, to check or to print it. */
export function decodeWithStandIns(encoded: string): unknown {
  try {
    return readStructured(bytesOf(encoded), standIn)
  } catch (cause) {
    throw unreadable(cause)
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
