/** The forms that keys and values take between a client and the owner, and their sizes. */
import type { Key } from '../common/keys.js'
import { ENTRY_OVERHEAD } from '../common/limits.js'

/**
 * A value as a codec writes it. A number is itself, so that the owner can count with it. Any other value
 * is a string whose first character, its mark, says how to read the rest. JSON text needs no mark, because
 * it never starts with one of these characters. Bytes are kept as Latin-1 text, which V8 stores at one
 * byte a character with a 16-byte header, where a Buffer would cost about 200 bytes more.
 */
export type Encoded = string | number

/** Releases exchange encoded values, so a mark's meaning never changes. */
export const Mark = {
  text: '\x01',
  buffer: '\x02',
  /** V8's format. */
  structured: '\x03',
  serializerText: '\x04',
  serializerBytes: '\x05',
} as const

export function isJson(encoded: string): boolean {
  return encoded.charCodeAt(0) > 5
}

/** Whether the encoded value is a string, a boolean or null. */
export function isPrimitive(encoded: string): boolean {
  return encoded[0] === Mark.text || (isJson(encoded) && encoded[0] !== '{' && encoded[0] !== '[')
}

/** The bytes after the mark. They are not from Node's pool, whose `buffer` would expose other values. */
export function bytesOf(encoded: string): Buffer {
  const bytes = Buffer.allocUnsafeSlow(encoded.length - 1)
  bytes.write(encoded.slice(1), 'latin1')
  return bytes
}

export const textOf = (bytes: Uint8Array): string =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength).toString('latin1')

/** Two views of the same memory. */
export interface Bytes {
  readonly bytes: Buffer
  readonly view: DataView
}

/** An encoded value where it lies in the owner's memory. The owner may change it at any moment. */
export interface InPlace {
  readonly segment: Bytes
  readonly from: number
  readonly to: number
  /** The first byte, if the value is Latin-1 text, and otherwise 0. */
  readonly mark: number
  /** Whether the owner has left the value alone, so that all that has been read of it holds. */
  isIntact(): boolean
  /** Undefined if the value has changed. */
  copy(): Encoded | undefined
}

/** A value that the owner's own process set with `clone: false`. */
export interface ByReference {
  readonly value: unknown
  readonly codec: { encode(value: unknown): Encoded }
}

export type Stored = Encoded | ByReference

/** Returns the value's encoded form. Throws if the value is kept by reference and cannot be encoded. */
export function toEncoded(stored: Stored): Encoded {
  return typeof stored === 'object' ? stored.codec.encode(stored.value) : stored
}

const WIDE = /[\u0100-\uffff]/

/** Whether the text needs two bytes a character, in V8's heap and in a frame. */
export function isWide(text: string): boolean {
  return WIDE.test(text)
}

/** The bytes of a key or an encoded value. */
export function byteSize(item: unknown): number {
  if (typeof item !== 'string') return 8
  return isWide(item) ? item.length * 2 : item.length
}

/** What an entry counts towards `maxSize`, unless it is given a size. */
export function entrySize(key: Key, value: Encoded): number {
  return ENTRY_OVERHEAD + byteSize(key) + byteSize(value)
}

/** A cheap lower bound of `byteSize`, to decide where a page ends. */
export function roughSize(item: unknown): number {
  return typeof item === 'string' ? item.length : 8
}

export function hasExpired({ ttl, age }: { ttl?: number; age: number }): boolean {
  return !!ttl && age > ttl
}
