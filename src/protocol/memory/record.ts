/**
 * A record is the block that holds one entry: a head of 32 bytes, the tags if there are any, the key and
 * the value. These functions take its segment and `at`, the index of its first word there.
 *
 * A client may read a record while the owner changes it. The reading functions then return garbage or
 * throw, and the seqlock tells the client to discard the result.
 */
import { readLatin1, writeLatin1 } from '../../common/latin1.js'
import { type Bytes, type Encoded, isWide } from '../entry.js'
import { Block, type Segment } from './layout.js'

export const HEAD_BYTES = 32

/** The words of the head, after those of `Block`. The TTL and its start follow, as two doubles. */
export const RecordWord = {
  /** The owner's number for the entry, by which a client reports a hit. */
  slot: 2,
  /** From the lowest bit: the key's form (2 bits), the value's (2), TAGGED, and the key's length (27). */
  shape: 3,
  /** Only in a tagged record: the bytes that the tags take, with this word. Clients skip the rest. */
  tagBytes: 8,
} as const

/** Up to this size, a loop copies faster than a call into Node does. */
const LOOP_BYTES = 256
const TAGGED = 16
const LENGTH_SHIFT = 5

/**
 * How a key or a value is written. The first three are also the logarithm of the bytes in a unit of its
 * length, and a number has a length of 2. One that is kept by `reference` takes no bytes.
 */
export const Form = { latin1: 0, utf16: 1, number: 2, reference: 3 } as const

/** A key, its value and the text of its tags, which lie side by side in the forms that a record has. */
export interface RawEntry {
  readonly source: Bytes
  readonly keyFrom: number
  readonly valueFrom: number
  readonly valueTo: number
  readonly tagsTo: number
  readonly keyForm: number
  readonly valueForm: number
  readonly tagsForm: number
}

export function formOf(item: unknown): number {
  if (typeof item === 'string') return isWide(item) ? Form.utf16 : Form.latin1
  return typeof item === 'number' ? Form.number : Form.reference
}

export function bytesInForm(item: unknown, form: number): number {
  if (form === Form.reference) return 0
  return form === Form.number ? 8 : (item as string).length << form
}

export const keyForm = ({ words }: Segment, at: number): number => words[at + RecordWord.shape] & 3
export const valueForm = ({ words }: Segment, at: number): number =>
  (words[at + RecordWord.shape] >> 2) & 3

export const tagBytes = ({ words }: Segment, at: number): number =>
  words[at + RecordWord.shape] & TAGGED ? words[at + RecordWord.tagBytes] : 0

/** The entry's TTL in milliseconds, or 0 if it does not expire. */
export const ttlOf = ({ floats }: Segment, at: number): number => floats[(at >> 1) + 2]
/** When the TTL began, on the owner's clock. */
export const startOf = ({ floats }: Segment, at: number): number => floats[(at >> 1) + 3]

export function writeTime({ floats }: Segment, at: number, ttl: number, start: number): void {
  floats[(at >> 1) + 2] = ttl
  floats[(at >> 1) + 3] = start
}

/** Keys are compared as in a Map: 0 is -0, and NaN is NaN. */
export function hasKey(segment: Segment, at: number, key: string | number): boolean {
  const { words, bytes } = segment
  const shape = words[at + RecordWord.shape]
  const form = shape & 3
  const from = keyFrom(segment, at)
  if (typeof key === 'number') {
    if (form !== Form.number) return false
    const found = bytes.readDoubleLE(from)
    return found === key || Object.is(found, key)
  }
  if (form > Form.utf16 || shape >>> LENGTH_SHIFT !== key.length) return false
  if (form === Form.utf16) return readItem(bytes, form, from, from + 2 * key.length) === key
  for (let i = 0; i < key.length; i++) if (bytes[from + i] !== key.charCodeAt(i)) return false
  return true
}

/** Reads the record's key, which must not be one that is kept by reference. */
export const readKey = (segment: Segment, at: number): string | number =>
  readItem(segment.bytes, keyForm(segment, at), keyFrom(segment, at), valueFrom(segment, at))

/** The index of the key's first byte in the segment. */
export const keyFrom = (segment: Segment, at: number): number =>
  at * 4 + HEAD_BYTES + tagBytes(segment, at)

/** The index of the value's first byte. */
export function valueFrom(segment: Segment, at: number): number {
  const shape = segment.words[at + RecordWord.shape]
  return keyFrom(segment, at) + ((shape >>> LENGTH_SHIFT) << (shape & 3))
}

/** The index of the first byte after the value. */
export const valueTo = ({ words }: Segment, at: number): number => at * 4 + words[at + Block.bytes]

export function readItem(bytes: Buffer, form: number, from: number, to: number): Encoded {
  if (form === Form.latin1) return readLatin1(bytes, from, to)
  return form === Form.number ? bytes.readDoubleLE(from) : bytes.toString('utf16le', from, to)
}

/** Leaves room for `tagBytes` of tags. It must be called before `writeValue`. */
export function writeKey(
  { words, bytes }: Segment,
  at: number,
  key: unknown,
  form: number,
  tagBytes: number,
): void {
  const length = bytesInForm(key, form) >> form
  words[at + RecordWord.shape] = (length << LENGTH_SHIFT) | (tagBytes > 0 ? TAGGED : 0) | form
  if (tagBytes > 0) words[at + RecordWord.tagBytes] = tagBytes
  writeItem(bytes, key, form, at * 4 + HEAD_BYTES + tagBytes)
}

/** The value must end in the block's last unit. */
export function writeValue(segment: Segment, at: number, value: unknown, form: number): void {
  const { words, bytes } = segment
  const from = valueFrom(segment, at)
  words[at + Block.bytes] = from + bytesInForm(value, form) - at * 4
  words[at + RecordWord.shape] = (words[at + RecordWord.shape] & ~12) | (form << 2)
  writeItem(bytes, value, form, from)
}

/** Does the work of `writeKey` and `writeValue`. */
export function writeRaw(segment: Segment, at: number, raw: RawEntry, tagBytes: number): void {
  const length = (raw.valueFrom - raw.keyFrom) >> raw.keyForm
  segment.words[at + RecordWord.shape] =
    (length << LENGTH_SHIFT) | (tagBytes > 0 ? TAGGED : 0) | (raw.valueForm << 2) | raw.keyForm
  if (tagBytes > 0) segment.words[at + RecordWord.tagBytes] = tagBytes
  copyBytes(raw.source, raw.keyFrom, raw.valueTo, segment, keyFrom(segment, at))
}

export function copyBytes(
  source: Bytes,
  from: number,
  to: number,
  target: Bytes,
  at: number,
): void {
  if (to - from > LOOP_BYTES) return void source.bytes.copy(target.bytes, at, from, to)
  const input = source.view
  const output = target.view
  for (; from + 4 <= to; from += 4, at += 4) output.setInt32(at, input.getInt32(from, true), true)
  while (from < to) output.setUint8(at++, input.getUint8(from++))
}

export function writeItem(bytes: Buffer, item: unknown, form: number, from: number): void {
  // Skip an empty string, because Node refuses even an empty write at the very end of a buffer.
  if (item === '') return
  if (form === Form.latin1) writeLatin1(bytes, item as string, from)
  else if (form === Form.utf16) bytes.write(item as string, from, 'utf16le')
  else if (form === Form.number) bytes.writeDoubleLE(item as number, from)
}
