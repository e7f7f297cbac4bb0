/**
 * The rows in which a live copy sends entries. Releases exchange them, so this format never changes, whatever
 * becomes of the record's. A row is, with numbers little-endian:
 *
 *   u8 kind | u8 forms of the key, value and tags | u32 bytes of each | f64 size, TTL and its start | the three
 *
 * A form is 0 for Latin-1, 1 for UTF-16 and 2 for an f64. The tags are one text, in which each
 * follows two characters that give the high and the low byte of its length. That is how a record has them
 * today, so they are copied as bytes.
 */
import type { Key } from '../../common/keys.js'
import type { Bytes } from '../../protocol/entry.js'
import { segmentOf, wordOf } from '../../protocol/memory/layout.js'
import * as record from '../../protocol/memory/record.js'
import type { Arena } from '../memory/arena.js'
import type { Attributes, Table } from '../store/table.js'
import { tagsIn } from '../store/tag-index.js'

export const RowKind = {
  /** An entry that is older than all so far. It does not count if the key has had a `newest` row. */
  oldest: 0,
  newest: 1,
  /** Only the key counts. */
  deleted: 2,
} as const

const [KIND, KEY_FORM, VALUE_FORM, TAGS_FORM] = [0, 1, 2, 3]
const [KEY_BYTES, VALUE_BYTES, TAGS_BYTES] = [4, 8, 12]
const [SIZE, TTL, START, HEAD_BYTES] = [16, 24, 32, 40]
/** A page of rows is about as large as a socket takes in one write. */
const PAGE_BYTES = 128 * 1024

const withView = (bytes: Buffer): Bytes => ({
  bytes,
  view: new DataView(bytes.buffer, bytes.byteOffset, bytes.length),
})

export class RowWriter {
  readonly #arena: Arena
  #page = withView(Buffer.alloc(0))
  #end = 0

  constructor(arena: Arena) {
    this.#arena = arena
  }

  get isFull(): boolean {
    return this.#end >= PAGE_BYTES
  }

  /** A daemon's entries all came over a socket, so it has no object keys or values kept by reference. */
  addEntry(kind: number, table: Table, slot: number): void {
    const address = table.slots.address(slot)
    const segment = this.#arena.segments[segmentOf(address)]!
    const word = wordOf(address)
    const keyFrom = record.keyFrom(segment, word)
    const valueFrom = record.valueFrom(segment, word)
    const to = record.valueTo(segment, word)
    const tagsFrom = table.tags?.textFrom(slot) ?? keyFrom
    const tagsBytes = keyFrom - tagsFrom
    const at = this.#reserve(to - keyFrom + tagsBytes)
    const { view } = this.#page
    view.setUint8(at + KIND, kind)
    view.setUint8(at + KEY_FORM, record.keyForm(segment, word))
    view.setUint8(at + VALUE_FORM, record.valueForm(segment, word))
    view.setUint8(at + TAGS_FORM, tagsBytes && table.tags!.formOf(slot))
    view.setUint32(at + KEY_BYTES, valueFrom - keyFrom, true)
    view.setUint32(at + VALUE_BYTES, to - valueFrom, true)
    view.setUint32(at + TAGS_BYTES, tagsBytes, true)
    view.setFloat64(at + SIZE, table.sizeOf(slot), true)
    view.setFloat64(at + TTL, record.ttlOf(segment, word), true)
    view.setFloat64(at + START, record.startOf(segment, word), true)
    record.copyBytes(segment, keyFrom, to, this.#page, at + HEAD_BYTES)
    record.copyBytes(segment, tagsFrom, keyFrom, this.#page, at + HEAD_BYTES + to - keyFrom)
  }

  addDeletion(key: Key): void {
    const form = record.formOf(key)
    const length = record.bytesInForm(key, form)
    const at = this.#reserve(length)
    this.#page.bytes.fill(0, at, at + HEAD_BYTES)
    this.#page.view.setUint8(at + KIND, RowKind.deleted)
    this.#page.view.setUint8(at + KEY_FORM, form)
    this.#page.view.setUint32(at + KEY_BYTES, length, true)
    record.writeItem(this.#page.bytes, key, form, at + HEAD_BYTES)
  }

  take(): Buffer {
    const rows = this.#page.bytes.subarray(0, this.#end)
    this.#page = withView(this.#page.bytes.subarray(this.#end))
    this.#end = 0
    return rows
  }

  /** Returns where the new row starts. */
  #reserve(contentBytes: number): number {
    const at = this.#end
    this.#end += HEAD_BYTES + contentBytes
    if (this.#end <= this.#page.bytes.length) return at
    const larger = Buffer.allocUnsafeSlow(this.#end + 8 * PAGE_BYTES)
    this.#page.bytes.copy(larger, 0, 0, at)
    this.#page = withView(larger)
    return at
  }
}

/** The fields of one row at a time. */
export class RowReader implements record.RawEntry, Attributes {
  readonly source: Bytes
  kind = 0
  keyFrom = 0
  valueFrom = 0
  valueTo = 0
  tagsTo = 0
  keyForm = 0
  valueForm = 0
  tagsForm = 0
  size = 0
  ttl = 0
  start = 0

  constructor(rows: Buffer) {
    this.source = withView(rows)
  }

  get tags(): string[] | undefined {
    return tagsIn(this.source.bytes, this.tagsForm, this.valueTo, this.tagsTo)
  }

  /** Returns false after the last row. */
  next(): boolean {
    const { bytes, view } = this.source
    const at = this.tagsTo
    if (at === bytes.length) return false
    this.kind = bytes[at + KIND]
    this.keyForm = bytes[at + KEY_FORM]
    this.valueForm = bytes[at + VALUE_FORM]
    this.tagsForm = bytes[at + TAGS_FORM]
    this.keyFrom = at + HEAD_BYTES
    this.valueFrom = this.keyFrom + view.getInt32(at + KEY_BYTES, true)
    this.valueTo = this.valueFrom + view.getInt32(at + VALUE_BYTES, true)
    this.tagsTo = this.valueTo + view.getInt32(at + TAGS_BYTES, true)
    this.size = view.getFloat64(at + SIZE, true)
    this.ttl = view.getFloat64(at + TTL, true)
    this.start = view.getFloat64(at + START, true)
    return true
  }
}
