/**
 * A near copy is one version of an entry, decoded. The owner's memory says whether it is still current.
 *
 * Copies are rows in a few long arrays, and not objects. A hit then reads one short run of memory, where
 * objects would send it to four places all over the heap, each a likely miss of the CPU's cache.
 */
import type { Codec } from '../../values/codec.js'
import type { Make } from '../../values/shapes/shape.js'
import type { EntryVersion } from '../memory/store-reader.js'
import type { CopyIndex } from './copy-index.js'

/** How a cache instance turns encoded values into its callers' values. */
export interface Decoding {
  readonly codec: Codec
  readonly clone: boolean
}

// The words of a row. Those that a hit reads come last, beside the template.
const LENGTH = 0
const SIZE = 1
const INDEX = 2
const HASH = 3
const KEY = 4
const CODEC = 5
const STRIPE = 6
const EPOCH = 7
const SLOT = 8
const DEADLINE = 9
const CREDIT = 10
const RECENT = 11
const TEMPLATE = 12

/** What a new copy is made from. */
export interface Original {
  readonly key: string | number
  readonly version: EntryVersion
  /** The words of a template. */
  readonly template: unknown[]
  /** If given, only callers with this codec and `clone: false` may read the copy. */
  readonly codec: Codec | undefined
  /** An estimate of the heap that the copy takes, in bytes. */
  readonly size: number
  readonly credit: number
}

export const rowLengthFor = ({ template }: Original): number => TEMPLATE + template.length

/** A view of one row. Rows move, so a view is good only until its budget next changes. */
export class Copy implements EntryVersion {
  constructor(
    readonly words: unknown[],
    readonly at: number,
    /** A reader passes the hash that it has, so that the CPU can load the stripe and the row at once. */
    readonly hash = words[at + HASH] as number,
  ) {}

  get length(): number {
    return this.words[this.at + LENGTH] as number
  }

  get size(): number {
    return this.words[this.at + SIZE] as number
  }

  /** The index of the copy's namespace. It is undefined once the row has been erased. */
  get index(): CopyIndex | undefined {
    return this.words[this.at + INDEX] as CopyIndex | undefined
  }

  get stripe(): number {
    return this.words[this.at + STRIPE] as number
  }

  get epoch(): number {
    return this.words[this.at + EPOCH] as number
  }

  get slot(): number {
    return this.words[this.at + SLOT] as number
  }

  get deadline(): number {
    return this.words[this.at + DEADLINE] as number
  }

  /** The reads that the key's copies have served, less what refilling them has cost. */
  get credit(): number {
    return this.words[this.at + CREDIT] as number
  }

  /** Whether the copy is of this key, and was made for a caller that decodes as this one does. */
  suits(key: string | number, { codec, clone }: Decoding): boolean {
    const { words, at } = this
    const own = words[at + KEY]
    // As in a Map, 0 is -0 and NaN is itself.
    return (own === key || Object.is(own, key)) && words[at + CODEC] === (clone ? undefined : codec)
  }

  value(): unknown {
    const { words, at } = this
    ;(words[at + CREDIT] as number)++
    words[at + RECENT] = 1
    return (words[at + TEMPLATE] as Make)(words, at + TEMPLATE)
  }

  /** Returns whether the copy has been read since the last call. */
  takeRecent(): boolean {
    const isRecent = this.words[this.at + RECENT] === 1
    this.words[this.at + RECENT] = 0
    return isRecent
  }

  /** Writes the row. It does so in order, because a new row grows its array and must leave no hole. */
  fill(index: CopyIndex, original: Original): void {
    const { words, at } = this
    const { version, template } = original
    words[at + LENGTH] = rowLengthFor(original)
    words[at + SIZE] = original.size
    words[at + INDEX] = index
    words[at + HASH] = version.hash
    words[at + KEY] = original.key
    words[at + CODEC] = original.codec
    words[at + STRIPE] = version.stripe
    words[at + EPOCH] = version.epoch
    words[at + SLOT] = version.slot
    // V8 keeps a small integer in the row itself, and a fraction in an object elsewhere. An early deadline
    // only sends a read to the owner. As in the reader, -1 stands for a real deadline of 0.
    words[at + DEADLINE] = version.deadline && (Math.floor(version.deadline) || -1)
    words[at + CREDIT] = original.credit
    words[at + RECENT] = 1
    for (let i = 0; i < template.length; i++) words[at + TEMPLATE + i] = template[i]
  }

  /** Appends the row to a page, and erases it here. */
  moveTo(page: unknown[]): void {
    const { words, at, length } = this
    for (let i = 0; i < length; i++) page.push(words[at + i])
    this.erase()
  }

  /** Lets go of all that the row refers to. It keeps its length, by which the next row is found. */
  erase(): void {
    const { words, at, length } = this
    for (let i = LENGTH + 1; i < length; i++) words[at + i] = undefined
  }
}
