/** The forms that keys and values take between a client and the owner, and their sizes. */
import type { Key } from '../../common/keys.js'
import { ENTRY_OVERHEAD } from '../../common/limits.js'

/** A value as codec.ts writes it. Numbers stay numbers, so that the owner can count with them. */
export type Encoded = string | number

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
