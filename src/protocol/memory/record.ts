/**
 * A record is the block that holds one entry: a head of 32 bytes, the key, the value, and padding up to
 * a whole unit. These functions take its segment and `at`, the index of its first word there.
 *
 * A client may read a record while the owner changes it. The reading functions then return garbage or
 * throw, and the seqlock tells the client to discard the result.
 */
import { readLatin1, writeLatin1 } from '../../common/latin1.js'
import { type Encoded, isWide } from '../entry.js'
import { Block, type Segment, UNIT_BYTES } from './layout.js'

const HEAD_BYTES = 32

/** The words of the head, after those of `Block`. The TTL and its start follow, as two doubles. */
export const RecordWord = {
  /** The owner's number for the entry, by which a client reports a hit. */
  slot: 2,
  /** From the lowest bit: the key's form (2 bits), the value's (2), bytes of padding (4), bytes of key. */
  shape: 3,
} as const

/** How a key or a value is written. One that is kept by `reference` takes no bytes. */
export const Form = { latin1: 0, utf16: 1, number: 2, reference: 3 } as const

export function formOf(item: unknown): number {
  if (typeof item === 'string') return isWide(item) ? Form.utf16 : Form.latin1
  return typeof item === 'number' ? Form.number : Form.reference
}

export function bytesInForm(item: unknown, form: number): number {
  if (form === Form.reference) return 0
  return form === Form.number ? 8 : (item as string).length << form
}

/** The size in units of a record with this many bytes of key and value. */
export const unitsFor = (bytes: number): number => Math.ceil((HEAD_BYTES + bytes) / UNIT_BYTES)

export const keyForm = ({ words }: Segment, at: number): number => words[at + RecordWord.shape] & 3
export const valueForm = ({ words }: Segment, at: number): number =>
  (words[at + RecordWord.shape] >> 2) & 3

/** The bytes of the key and the value together. */
export function contentBytes({ words }: Segment, at: number): number {
  const padding = (words[at + RecordWord.shape] >> 4) & 15
  return words[at + Block.units] * UNIT_BYTES - HEAD_BYTES - padding
}

/** The entry's TTL in milliseconds, or 0 if it does not expire. */
export const ttlOf = ({ floats }: Segment, at: number): number => floats[(at >> 1) + 2]
/** When the TTL began, on the owner's clock. */
export const startOf = ({ floats }: Segment, at: number): number => floats[(at >> 1) + 3]

export function writeTime({ floats }: Segment, at: number, ttl: number, start: number): void {
  floats[(at >> 1) + 2] = ttl
  floats[(at >> 1) + 3] = start
}

/** Keys are compared as in a Map: 0 is -0, and NaN is NaN. */
export function hasKey({ words, bytes }: Segment, at: number, key: string | number): boolean {
  const shape = words[at + RecordWord.shape]
  const form = shape & 3
  const from = at * 4 + HEAD_BYTES
  if (typeof key === 'number') {
    if (form !== Form.number) return false
    const found = bytes.readDoubleLE(from)
    return found === key || Object.is(found, key)
  }
  if (form > Form.utf16 || shape >>> 8 !== key.length << form) return false
  if (form === Form.utf16) return readItem(bytes, form, from, from + 2 * key.length) === key
  for (let i = 0; i < key.length; i++) if (bytes[from + i] !== key.charCodeAt(i)) return false
  return true
}

/** Reads the record's key, which must not be one that is kept by reference. */
export function readKey({ words, bytes }: Segment, at: number): string | number {
  const shape = words[at + RecordWord.shape]
  const from = at * 4 + HEAD_BYTES
  return readItem(bytes, shape & 3, from, from + (shape >>> 8))
}

/** The index of the value's first byte in the segment. */
export const valueFrom = ({ words }: Segment, at: number): number =>
  at * 4 + HEAD_BYTES + (words[at + RecordWord.shape] >>> 8)

/** The index of the first byte after the value. */
export const valueTo = (segment: Segment, at: number): number =>
  at * 4 + HEAD_BYTES + contentBytes(segment, at)

export function readItem(bytes: Buffer, form: number, from: number, to: number): Encoded {
  if (form === Form.latin1) return readLatin1(bytes, from, to)
  return form === Form.number ? bytes.readDoubleLE(from) : bytes.toString('utf16le', from, to)
}

/** Must be called before `writeValue`, which puts the value after the key. */
export function writeKey({ words, bytes }: Segment, at: number, key: unknown, form: number): void {
  words[at + RecordWord.shape] = (bytesInForm(key, form) << 8) | form
  writeItem(bytes, key, form, at * 4 + HEAD_BYTES)
}

/** The block must have the size that `unitsFor` gives for its key and this value. */
export function writeValue(segment: Segment, at: number, value: unknown, form: number): void {
  const { words, bytes } = segment
  const from = valueFrom(segment, at)
  const padding = -(from + bytesInForm(value, form)) & 15
  const shape = words[at + RecordWord.shape]
  words[at + RecordWord.shape] = (shape & ~0xfc) | (padding << 4) | (form << 2)
  writeItem(bytes, value, form, from)
}

function writeItem(bytes: Buffer, item: unknown, form: number, from: number): void {
  // Skip an empty string, because Node refuses even an empty write at the very end of a buffer.
  if (item === '') return
  if (form === Form.latin1) writeLatin1(bytes, item as string, from)
  else if (form === Form.utf16) bytes.write(item as string, from, 'utf16le')
  else if (form === Form.number) bytes.writeDoubleLE(item as number, from)
}
