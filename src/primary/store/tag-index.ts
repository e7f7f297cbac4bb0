/**
 * A table's tags. Nothing of them is in the V8 heap.
 *
 * A record holds its tags' text, and a node for each tag. The nodes with one hash form a doubly linked
 * list, and an index leads from the hash to the list's newest entry. The links are slots, so they stay
 * right when a record moves. Clients never read them, so they change without a lock.
 *
 *   tag bytes | count and form | hash, newer, older | hash, newer, older | ... | text
 *
 * Two tags may have one hash, and then share a list. Only the text says which tags an entry has.
 */
import {
  hashKey,
  hashLatin1,
  type Segment,
  segmentOf,
  wordOf,
} from '../../protocol/memory/layout.js'
import * as record from '../../protocol/memory/record.js'
import type { Arena } from '../memory/arena.js'
import { HashIndex } from './hash-index.js'
import { NONE, type Slots } from './slots.js'

const COUNT = record.RecordWord.tagBytes + 1
const NODES = COUNT + 1
const [HASH, NEWER, OLDER, NODE_WORDS] = [0, 1, 2, 3]

/** An entry's tags, ready to be written. */
export interface PackedTags {
  readonly hashes: number[]
  /** Each tag follows two characters that give its length. */
  readonly text: string | record.RawEntry
  readonly form: number
  /** What they take in a record. */
  readonly bytes: number
}

export class TagIndex {
  readonly #arena: Arena
  readonly #slots: Slots
  readonly #seed: number
  readonly #newest: HashIndex
  /** For each list that is being walked, the slot to visit next. */
  readonly #walks = new Map<number, number>()
  /** The hashes of the lists that have become empty since the last `trim`. */
  readonly #emptied: number[] = []

  constructor(arena: Arena, slots: Slots, seed: number) {
    this.#arena = arena
    this.#slots = slots
    this.#seed = seed
    this.#newest = new HashIndex(arena)
  }

  /** The count of lists. */
  get size(): number {
    return this.#newest.size
  }

  hashOf(tag: string): number {
    return hashKey(this.#seed, tag)
  }

  /** Makes room to `link` the tags. Returns undefined if there is no memory. It may move blocks. */
  prepare(tags: readonly string[]): PackedTags | undefined {
    const hashes: number[] = []
    let text = ''
    for (const tag of tags) {
      const hash = this.hashOf(tag)
      if (!hashes.includes(hash)) hashes.push(hash)
      text += String.fromCharCode(tag.length >> 8, tag.length & 255) + tag
    }
    const form = record.formOf(text)
    return this.#reserve(hashes, text, form, record.bytesInForm(text, form))
  }

  /** Like `prepare`, for the text that follows the entry's value. */
  prepareRaw(entry: record.RawEntry): PackedTags | undefined {
    const { source, valueTo, tagsTo, tagsForm } = entry
    const { bytes } = source
    if (tagsForm !== record.Form.latin1)
      return this.prepare(tagsIn(bytes, tagsForm, valueTo, tagsTo)!)
    const hashes: number[] = []
    for (let at = valueTo; at < tagsTo;) {
      const length = (bytes[at] << 8) | bytes[at + 1]
      const hash = hashLatin1(this.#seed, bytes, at + 2, (at += 2 + length))
      if (!hashes.includes(hash)) hashes.push(hash)
    }
    return this.#reserve(hashes, entry, tagsForm, tagsTo - valueTo)
  }

  /** Writes the tags into the entry's record, which has room for them, and adds it to their lists. */
  link(slot: number, { hashes, text, form }: PackedTags): void {
    const segment = this.#segmentOf(slot)
    const { words } = segment
    let node = this.#startOf(slot) + NODES
    words[node - NODES + COUNT] = (hashes.length << 1) | form
    for (const hash of hashes) {
      const older = this.#newest.put(hash, slot)
      words[node + HASH] = hash
      words[node + NEWER] = NONE
      words[node + OLDER] = older
      if (older !== NONE) this.#setLink(older, hash, NEWER, slot)
      node += NODE_WORDS
    }
    if (typeof text === 'string') record.writeItem(segment.bytes, text, form, 4 * node)
    else record.copyBytes(text.source, text.valueTo, text.tagsTo, segment, 4 * node)
  }

  /** Takes the entry out of its lists. It moves no block, and so leaves the index to a later `trim`. */
  unlink(slot: number): void {
    const { words } = this.#segmentOf(slot)
    for (let node = this.#startOf(slot) + NODES, end = this.#endOf(slot); node < end;) {
      const hash = words[node + HASH]
      const newer = words[node + NEWER]
      const older = words[node + OLDER]
      if (this.#walks.size > 0 && this.#walks.get(hash) === slot) this.#walks.set(hash, older)
      if (older !== NONE) this.#setLink(older, hash, NEWER, newer)
      if (newer !== NONE) this.#setLink(newer, hash, OLDER, older)
      else if (older !== NONE) this.#newest.repoint(hash, slot, older)
      else this.#drop(hash, slot)
      node += NODE_WORDS
    }
  }

  /** Gives back the index's spare memory. It may move blocks. */
  trim(): void {
    while (this.#emptied.length > 0) this.#newest.trim(this.#emptied.pop()!)
  }

  /** Follows an entry that has moved to another slot. No walk may be under way. */
  renumber(from: number, to: number): void {
    const { words } = this.#segmentOf(to)
    for (let node = this.#startOf(to) + NODES, end = this.#endOf(to); node < end;) {
      const hash = words[node + HASH]
      if (words[node + OLDER] !== NONE) this.#setLink(words[node + OLDER], hash, NEWER, to)
      if (words[node + NEWER] !== NONE) this.#setLink(words[node + NEWER], hash, OLDER, to)
      else this.#newest.repoint(hash, from, to)
      node += NODE_WORDS
    }
  }

  of(slot: number): string[] | undefined {
    const segment = this.#segmentOf(slot)
    const to = record.keyFrom(segment, this.#startOf(slot))
    return tagsIn(segment.bytes, this.formOf(slot), this.textFrom(slot), to)
  }

  /** The index of the first byte of the entry's text. The text ends at the key, and is empty if there is no tag. */
  textFrom(slot: number): number {
    const at = this.#startOf(slot)
    const isTagged = record.tagBytes(this.#segmentOf(slot), at) > 0
    return isTagged ? 4 * this.#endOf(slot) : 4 * at + record.HEAD_BYTES
  }

  /** The form of the entry's text, if it has any. */
  formOf(slot: number): number {
    return this.#segmentOf(slot).words[this.#startOf(slot) + COUNT] & 1
  }

  /** The hash of the entry's node with that number, or 0 past its last. */
  hashAt(slot: number, number: number): number {
    const node = this.#startOf(slot) + NODES + NODE_WORDS * number
    return node < this.#endOf(slot) ? this.#segmentOf(slot).words[node + HASH] : 0
  }

  /** Whether the entry, which must have tags, has this one. It makes no string, unless a tag is beyond Latin-1. */
  has(slot: number, tag: string): boolean {
    const segment = this.#segmentOf(slot)
    const start = this.#startOf(slot)
    if (segment.words[start + COUNT] & 1) return this.of(slot)!.includes(tag)
    const { bytes } = segment
    for (let at = 4 * this.#endOf(slot), end = record.keyFrom(segment, start); at < end;) {
      const length = (bytes[at] << 8) | bytes[at + 1]
      let same = length === tag.length ? 0 : -1
      while (same >= 0 && same < length && bytes[at + 2 + same] === tag.charCodeAt(same)) same++
      if (same === length) return true
      at += 2 + length
    }
    return false
  }

  /** Starts a walk of the hash's list from its newest entry, or takes a walk back there. */
  beginWalk(hash: number): void {
    this.#walks.set(hash, this.#newest.find(hash))
  }

  /** Gives each entry that stays in the list throughout, and then NONE, which ends the walk. */
  next(hash: number): number {
    const slot = this.#walks.get(hash)!
    if (slot === NONE) this.#walks.delete(hash)
    else this.#walks.set(hash, this.#segmentOf(slot).words[this.#nodeOf(slot, hash) + OLDER])
    return slot
  }

  /** Frees the index. Only `of` can be used afterwards. */
  discard(): void {
    this.#newest.discard()
  }

  #reserve(
    hashes: number[],
    text: PackedTags['text'],
    form: number,
    textBytes: number,
  ): PackedTags | undefined {
    const words = NODES - record.RecordWord.tagBytes + NODE_WORDS * hashes.length
    return this.#newest.reserveAll(hashes)
      ? { hashes, text, form, bytes: 4 * words + textBytes }
      : undefined
  }

  #drop(hash: number, slot: number): void {
    this.#newest.delete(hash, slot)
    this.#emptied.push(hash)
  }

  #segmentOf(slot: number): Segment {
    return this.#arena.segments[segmentOf(this.#slots.address(slot))]!
  }

  #startOf(slot: number): number {
    return wordOf(this.#slots.address(slot))
  }

  /** The index of the word after the entry's last node. */
  #endOf(slot: number): number {
    const segment = this.#segmentOf(slot)
    const at = this.#startOf(slot)
    const count = record.tagBytes(segment, at) === 0 ? 0 : segment.words[at + COUNT] >> 1
    return at + NODES + NODE_WORDS * count
  }

  /** The entry must be in the hash's list. */
  #nodeOf(slot: number, hash: number): number {
    const { words } = this.#segmentOf(slot)
    let node = this.#startOf(slot) + NODES
    while (words[node + HASH] !== hash) node += NODE_WORDS
    return node
  }

  #setLink(slot: number, hash: number, link: number, to: number): void {
    this.#segmentOf(slot).words[this.#nodeOf(slot, hash) + link] = to
  }
}

/** The tags whose text lies in these bytes. */
export function tagsIn(
  bytes: Buffer,
  form: number,
  from: number,
  to: number,
): string[] | undefined {
  if (from === to) return undefined
  const text = record.readItem(bytes, form, from, to) as string
  const tags: string[] = []
  for (let i = 0; i < text.length;) {
    const length = (text.charCodeAt(i) << 8) | text.charCodeAt(i + 1)
    tags.push(text.slice(i + 2, (i += 2 + length)))
  }
  return tags
}
