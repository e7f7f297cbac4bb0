/**
 * The layout of an owner's memory, which the owner writes and its clients read.
 *
 * The memory is a row of 1 MiB segments. Segment 0 is the header, and the others hold blocks: the
 * records of entries (record.ts) and the parts of each store's hash index.
 *
 *   header:        the owner's mutex | a store header for each namespace | the stripes
 *   store header ──► directory ──► shard ──► record
 *                    (only in a large store)
 *
 * Readers take no lock. Two kinds of seqlock tell them whether what they read was whole. A seqlock is
 * a version that is odd while the owner changes what it guards, and is never the same afterwards:
 *
 * - A stripe guards all keys whose hashes end in the same 16 bits: their records, and their cells
 *   in the index. Stripes have fixed places, so no reuse of memory can imitate a version.
 * - A store header's version guards its fields, the directory and the places of the shards.
 *
 * This layout is never stored, so it may change freely with a new LAYOUT_VERSION. A client that does not
 * know the version reads through the socket.
 */
import { MAX_NAMESPACES } from '../../common/limits.js'

export const LAYOUT_VERSION = 4

export const SEGMENT_BYTES = 1 << 20
export const MAX_SEGMENTS = 1 << 16
/** Shared memory is mapped in windows of this many segments, so a block must not span two windows. */
export const WINDOW_SEGMENTS = 1024
export const WINDOW_BYTES = WINDOW_SEGMENTS * SEGMENT_BYTES

/** A block takes whole units of this many bytes. */
export const UNIT_BYTES = 16
export const unitsFor = (bytes: number): number => (bytes + UNIT_BYTES - 1) >>> 4

/**
 * An address is an int32, with a segment number in its high half and a unit in its low half. No block
 * has address 0.
 */
export const NO_ADDRESS = 0
export const segmentOf = (address: number): number => address >>> 16
/** The index of the block's first 32-bit word in its segment. */
export const wordOf = (address: number): number => (address & 0xffff) << 2

/** Views of the memory from a segment's start. They reach at least to the end of its last block. */
export class Segment {
  readonly bytes: Buffer
  readonly words: Int32Array
  readonly floats: Float64Array
  readonly view: DataView

  constructor(buffer: ArrayBufferLike, offset: number, length: number) {
    this.bytes = Buffer.from(buffer, offset, length)
    this.words = new Int32Array(buffer, offset, length / 4)
    this.floats = new Float64Array(buffer, offset, length / 8)
    this.view = new DataView(buffer, offset, length)
  }
}

/** An owner's memory, as a reader needs it. */
export interface ReadableMemory {
  readonly header: Int32Array
  /** Undefined if this process cannot reach that segment. */
  segment(number: number): Segment | undefined
  /** False once the owner has stopped or died. */
  isLive(): boolean
  /** The time on the owner's clock, or a little later. */
  now(): number
}

/** The words that every block starts with. Only the owner's allocator needs `user`. */
export const Block = { bytes: 0, user: 1 } as const

/** The words of a store header. */
export const StoreHeader = {
  version: 0,
  /** Changes when the namespace is destroyed or forgotten, which invalidates each reader's location. */
  id: 1,
  /** Changes when any entry may have changed without a change of its stripe, as in a `clear`. */
  epoch: 2,
  flags: 3,
  /** The seed of the keys' hashes. */
  seed: 4,
  /** The address of the only shard, or of the directory. An empty store may have none. */
  index: 5,
  sharded: 6,
  /** The count of changes that layered caches' holds would see. It stands alone, under no seqlock. */
  changes: 7,
} as const
export const STORE_HEADER_WORDS = 8

export const StoreFlag = {
  /** A bulk deletion has taken effect, and some of its entries are still in the index. */
  deleting: 1,
  updateAgeOnGet: 2,
  updateAgeOnHas: 4,
} as const

/** Where a namespace's store header is, and the id that it must have. */
export type StoreLocation = [word: number, id: number]

/** The header's first 4 kB are for the mutex. */
export const FIRST_STORE_WORD = 1024
export const FIRST_STRIPE_WORD = FIRST_STORE_WORD + MAX_NAMESPACES * STORE_HEADER_WORDS
const STRIPES = 1 << 16
export const HEADER_BYTES = 4 * (FIRST_STRIPE_WORD + STRIPES)

export const stripeOf = (hash: number): number => FIRST_STRIPE_WORD + (hash & (STRIPES - 1))

/**
 * The words of a shard. Its cells are pairs of a hash and a record's address, and a key is found by
 * linear probing from `homeOf`. An empty cell has no address, and the hash 0, which no key has. Otherwise:
 * on ARM, a reader sees a cell's new address with its old hash, and follows it to a record that the
 * reader's stripe does not guard.
 *
 * A directory has the addresses of its 256 shards in place of cells.
 */
export const Shard = {
  /** The mask that turns a hash into a cell's offset. It is twice the count of cells, less two. */
  mask: 2,
  /** The shard's index in the directory. */
  number: 3,
  cells: 4,
} as const
export const SHARDS = 256

export const shardOf = (hash: number): number => hash >>> 24
export const homeOf = (hash: number, mask: number): number => (hash << 1) & mask

/** The seed is random, so that nobody outside the machine can choose keys that collide. */
export function hashKey(seed: number, key: string | number): number {
  if (typeof key === 'number' && (key | 0) === key) return stir(stir(stir(seed, key), 0), 0) || 1
  const text = typeof key === 'string' ? key : String(key)
  let hash = seed
  for (let i = 0; i < text.length; i++) hash = stir(hash, text.charCodeAt(i))
  return stir(hash, text.length) || 1
}

/** What `hashKey` gives for the Latin-1 text in these bytes. */
export function hashLatin1(seed: number, bytes: Buffer, from: number, to: number): number {
  let hash = seed
  for (let at = from; at < to; at++) hash = stir(hash, bytes[at])
  return stir(hash, to - from) || 1
}

function stir(hash: number, word: number): number {
  hash = Math.imul(hash ^ word, 0x9e3779b1)
  return hash ^ (hash >>> 15)
}

const scratch = new Int32Array(1)

/**
 * A memory barrier: accesses before it stay ahead of those after it. A seqlock's writer and its readers
 * both need one.
 *
 * x64 reorders neither two loads nor two stores, and V8 moves no access across an atomic one, so the
 * seqlock's own atomics are enough there. On ARM a plain load may pass a later atomic load, and a plain
 * store an earlier atomic store. But nothing passes a later atomic store (a release) or an earlier
 * atomic load (an acquire), and those two keep their order: together they are a full barrier.
 */
export const fence: () => void =
  process.arch === 'x64'
    ? () => {}
    : () => {
        Atomics.store(scratch, 0, 0)
        Atomics.load(scratch, 0)
      }
