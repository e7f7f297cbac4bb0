/**
 * A hash table in the owner's memory, whose layout protocol/memory/layout.ts describes. A table has one
 * that leads from keys to their records, which clients read too. Its tags have another, with no readers and
 * so no locks, in which a slot takes the place of an address.
 *
 * There is never an empty cell between a key's home cell and the cell that it is in, even in the middle
 * of a change. So a reader finds a key that stays in its cell, whatever happens to its neighbours.
 * Moving a cell locks that key's stripe, and replacing a shard locks the store's seqlock.
 *
 * A small index is one shard. A large index has 256 shards, so that resizing one is a short step.
 */
import {
  homeOf,
  NO_ADDRESS,
  segmentOf,
  Shard,
  shardOf,
  SHARDS,
  StoreHeader,
  unitsFor,
  wordOf,
} from '../../protocol/memory/layout.js'
import { hasKey } from '../../protocol/memory/record.js'
import type { Arena, BlockUser } from '../memory/arena.js'
import type { Seqlocks } from '../memory/seqlocks.js'

const MIN_CELLS = 8
/** An index of one shard is split when that shard would grow past this many cells. */
const MAX_UNSHARDED_CELLS = 1 << 14
/** A directory's `Shard.number`. */
const DIRECTORY = -1

const bytesFor = (words: number): number => 4 * (Shard.cells + words)

/** Past three quarters full, the probes get long. */
const isCrowded = (count: number, cells: number): boolean => count * 4 > cells * 3

function cellsFor(count: number): number {
  let cells = MIN_CELLS
  while (isCrowded(count, cells)) cells *= 2
  return cells
}

export class HashIndex implements BlockUser {
  readonly #arena: Arena
  readonly #seqlocks: Seqlocks | undefined
  /** The first word of the store header. */
  readonly #store: number
  readonly #userId: number
  #directory = NO_ADDRESS
  /** Each shard's address, and its count of keys. */
  #shards = [NO_ADDRESS]
  #counts = [0]

  constructor(arena: Arena, seqlocks?: Seqlocks, store = 0) {
    this.#arena = arena
    this.#seqlocks = seqlocks
    this.#store = store
    this.#userId = arena.register(this)
  }

  get size(): number {
    return this.#counts.reduce((sum, count) => sum + count)
  }

  /** The address of the key's record, or NO_ADDRESS. Without a key, any record with that hash will do. */
  find(hash: number, key?: string | number): number {
    const shard = this.#shards[this.#numberOf(hash)]
    if (shard === NO_ADDRESS) return NO_ADDRESS
    const { segments } = this.#arena
    const { words } = segments[segmentOf(shard)]!
    const mask = words[wordOf(shard) + Shard.mask]
    const cells = wordOf(shard) + Shard.cells
    for (let at = homeOf(hash, mask); ; at = (at + 2) & mask) {
      const address = words[cells + at + 1]
      if (address === NO_ADDRESS) return NO_ADDRESS
      if (words[cells + at] !== hash) continue
      if (key === undefined || hasKey(segments[segmentOf(address)]!, wordOf(address), key))
        return address
    }
  }

  /** Makes room for `more` keys in the hash's shard. Returns false if there is no memory. It may move blocks. */
  reserve(hash: number, more = 1): boolean {
    const number = this.#numberOf(hash)
    const count = this.#counts[number] + more
    if (!isCrowded(count, this.#cellCount(number))) return true
    const cells = cellsFor(count)
    if (this.#directory !== NO_ADDRESS || cells <= MAX_UNSHARDED_CELLS)
      return this.#resize(number, cells)
    return this.#split() && this.reserve(hash, more)
  }

  /** Like `reserve`, for one key with each hash. They may all fall into one shard. */
  reserveAll(hashes: number[]): boolean {
    // Only the first can split the index, because until then all have the same shard.
    return hashes.every((hash) => this.reserve(hash, hashes.length))
  }

  // For `add`, `repoint` and `delete`, the caller has locked the key's stripe.

  /** Adds a key's cell. The caller must have called `reserve`. */
  add(hash: number, address: number): void {
    const number = this.#numberOf(hash)
    this.#counts[number]++
    this.#place(this.#shards[number], hash, address)
  }

  /** Gives the hash this address, in place of the one that it returns. The caller must have called `reserve`. */
  put(hash: number, address: number): number {
    const old = this.find(hash)
    if (old === NO_ADDRESS) this.add(hash, address)
    else this.repoint(hash, old, address)
    return old
  }

  repoint(hash: number, from: number, to: number): void {
    const shard = this.#shards[this.#numberOf(hash)]
    this.#wordsOf(shard)[wordOf(shard) + Shard.cells + this.#offsetOf(shard, hash, from) + 1] = to
  }

  /** Closes the gap by moving later cells back, so that there are no tombstones. */
  delete(hash: number, address: number): void {
    const number = this.#numberOf(hash)
    const shard = this.#shards[number]
    const words = this.#wordsOf(shard)
    const mask = words[wordOf(shard) + Shard.mask]
    const cells = wordOf(shard) + Shard.cells
    let hole = this.#offsetOf(shard, hash, address)
    for (let at = (hole + 2) & mask; words[cells + at + 1] !== NO_ADDRESS; at = (at + 2) & mask) {
      const other = words[cells + at]
      // A key may move back into the hole, unless the hole lies before the key's home cell.
      if (((at - homeOf(other, mask)) & mask) < ((at - hole) & mask)) continue
      // Lock the moved key's stripe. Otherwise: a reader of that key passes the hole, the key moves into
      // the hole, and the reader misses it.
      this.#seqlocks?.lockKey(other)
      words[cells + hole] = other
      words[cells + hole + 1] = words[cells + at + 1]
      hole = at
    }
    words[cells + hole + 1] = NO_ADDRESS
    words[cells + hole] = 0
    this.#counts[number]--
  }

  /** Shrinks the hash's shard if it has become sparse. It may move blocks. */
  trim(hash: number): void {
    const number = this.#numberOf(hash)
    const cells = this.#cellCount(number)
    if (cells > MIN_CELLS && this.#counts[number] * 8 < cells) this.#resize(number, cells / 2)
  }

  /** Frees the index, which cannot be used again. Readers then find the store empty. */
  discard(): void {
    const blocks = [this.#directory, ...this.#shards]
    this.#directory = NO_ADDRESS
    this.#shards = [NO_ADDRESS]
    this.#publish(0)
    for (const block of blocks) if (block !== NO_ADDRESS) this.#arena.free(block)
    this.#arena.unregister(this.#userId)
  }

  move(from: number, to: number): void {
    const number = this.#wordsOf(from)[wordOf(from) + Shard.number]
    this.#seqlocks?.begin()
    this.#seqlocks?.lockStore(this.#store)
    this.#arena.copy(from, to)
    if (number === DIRECTORY) this.#directory = to
    else this.#shards[number] = to
    this.#publish(Math.max(number, 0))
    this.#seqlocks?.end()
  }

  #numberOf(hash: number): number {
    return this.#directory === NO_ADDRESS ? 0 : shardOf(hash)
  }

  #wordsOf(address: number): Int32Array {
    return this.#arena.segments[segmentOf(address)]!.words
  }

  #cellCount(number: number): number {
    const shard = this.#shards[number]
    return shard === NO_ADDRESS ? 0 : this.#wordsOf(shard)[wordOf(shard) + Shard.mask] / 2 + 1
  }

  /** Probes from the hash's home cell, and returns the offset of its cell with `address`, or of the first empty one. */
  #offsetOf(shard: number, hash: number, address: number): number {
    const words = this.#wordsOf(shard)
    const mask = words[wordOf(shard) + Shard.mask]
    const cells = wordOf(shard) + Shard.cells
    // The hash counts too, because one slot may be the newest for several tags.
    const wanted = address === NO_ADDRESS ? 0 : hash
    let at = homeOf(hash, mask)
    while (words[cells + at + 1] !== address || words[cells + at] !== wanted) at = (at + 2) & mask
    return at
  }

  #place(shard: number, hash: number, address: number): void {
    const words = this.#wordsOf(shard)
    const cell = wordOf(shard) + Shard.cells + this.#offsetOf(shard, hash, NO_ADDRESS)
    words[cell] = hash
    words[cell + 1] = address
  }

  #forEachCell(shard: number, visit: (hash: number, address: number) => void): void {
    const words = this.#wordsOf(shard)
    const cells = wordOf(shard) + Shard.cells
    for (let at = cells + words[wordOf(shard) + Shard.mask]; at >= cells; at -= 2) {
      if (words[at + 1] !== NO_ADDRESS) visit(words[at], words[at + 1])
    }
  }

  /** Allocates an empty shard or directory, with `length` words after its head. */
  #newBlock(number: number, length: number): number {
    const block = this.#arena.allocate(bytesFor(length), this.#userId)
    if (block === NO_ADDRESS) return block
    const cells = wordOf(block) + Shard.cells
    const words = this.#wordsOf(block).fill(NO_ADDRESS, cells, cells + length)
    words[wordOf(block) + Shard.mask] = length - 2
    words[wordOf(block) + Shard.number] = number
    return block
  }

  /** Readers go on using the old shard while the new one is built. */
  #resize(number: number, cells: number): boolean {
    const shard = this.#newBlock(number, 2 * cells)
    if (shard === NO_ADDRESS) return false
    const old = this.#shards[number]
    if (old !== NO_ADDRESS)
      this.#forEachCell(old, (hash, address) => this.#place(shard, hash, address))
    this.#shards[number] = shard
    this.#publish(number)
    if (old !== NO_ADDRESS) this.#arena.free(old)
    return true
  }

  #split(): boolean {
    const counts = new Array<number>(SHARDS).fill(0)
    this.#forEachCell(this.#shards[0], (hash) => counts[shardOf(hash)]++)
    const lengths = counts.map((count) => 2 * cellsFor(count))
    // Reserve room for all the new blocks at once. Otherwise one allocation could move an earlier new
    // block, which `move` cannot handle before the block is part of the index.
    const bytes = lengths.reduce((sum, length) => sum + bytesFor(length), bytesFor(SHARDS))
    if (!this.#arena.reserve(unitsFor(bytes))) return false
    const [old] = this.#shards
    const shards = lengths.map((length, number) => this.#newBlock(number, length))
    this.#forEachCell(old, (hash, address) => this.#place(shards[shardOf(hash)], hash, address))
    this.#directory = this.#newBlock(DIRECTORY, SHARDS)
    this.#shards = shards
    this.#counts = counts
    this.#seqlocks?.begin()
    for (let number = 0; number < SHARDS; number++) this.#publish(number)
    this.#seqlocks?.end()
    this.#arena.free(old)
    return true
  }

  /** Tells readers where that shard is, and where the index starts. */
  #publish(number: number): void {
    const seqlocks = this.#seqlocks
    if (!seqlocks) return
    const directory = this.#directory
    const sharded = directory !== NO_ADDRESS
    seqlocks.begin()
    seqlocks.lockStore(this.#store)
    if (sharded)
      this.#wordsOf(directory)[wordOf(directory) + Shard.cells + number] = this.#shards[number]
    seqlocks.write(this.#store, StoreHeader.index, sharded ? directory : this.#shards[0])
    seqlocks.write(this.#store, StoreHeader.sharded, Number(sharded))
    seqlocks.end()
  }
}
