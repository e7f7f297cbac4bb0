import { randomInt } from 'node:crypto'
import { canLeave, type Key } from '../protocol/entry.js'

/** The most strings and numbers in the Map. */
const FIRST = 1 << 16
/** V8 hashes a longer string by its length alone, so in a Map all of one length would collide. */
const MAX_MAP_KEY = 16_383
const SHARD_BITS = 8
const FIRST_CELLS = 64

/** Unknown outside the process, so that nobody can choose keys that collide. */
const SEED = randomInt(2 ** 32) | 0

/**
 * Key to slot. A Map is fastest while it is small, but it holds at most 2^24 keys, rehashes all at
 * once, and misses the CPU's caches at every link of a chain. So the keys beyond the first 65,536 go
 * into flat tables, which are many so that each grows in a short step.
 */
export class KeyIndex {
  readonly #keys: ReadonlyArray<Key | undefined>
  /** Objects are always here: they have nothing to hash. */
  readonly #first = new Map<Key, number>()
  #shards: Shard[] | undefined

  /** `keys` gives the key of each slot that is in the index. */
  constructor(keys: ReadonlyArray<Key | undefined>) {
    this.#keys = keys
  }

  /** 0 if the key is not there. */
  get(key: Key): number {
    if (this.#shards !== undefined && canLeave(key)) {
      const hash = hashOf(key)
      const slot = this.#shardOf(hash).find(hash, key, this.#keys)
      if (slot !== 0) return slot
    }
    return this.#first.get(key) ?? 0
  }

  /** The key must not be there. */
  add(key: Key, slot: number): void {
    if (!canLeave(key) || (this.#first.size < FIRST && !isTooLong(key))) {
      this.#first.set(key, slot)
      return
    }
    this.#shards ??= Array.from({ length: 1 << SHARD_BITS }, () => new Shard())
    const hash = hashOf(key)
    this.#shardOf(hash).add(hash, slot)
  }

  /** The key must be there, with this slot. */
  delete(key: Key, slot: number): void {
    if (this.#first.delete(key)) return
    const hash = hashOf(key as string | number)
    this.#shardOf(hash).delete(hash, slot)
  }

  #shardOf(hash: number): Shard {
    return this.#shards![hash >>> (32 - SHARD_BITS)]
  }
}

/**
 * Cells of a hash and a slot, probed in a line from the hash's own. A cell with slot 0 is empty, and
 * there is never an empty one between an entry and its own cell.
 */
class Shard {
  #cells = new Int32Array(2 * FIRST_CELLS)
  /** Takes a number to the start of a cell. */
  #mask = this.#cells.length - 2
  #size = 0

  find(hash: number, key: Key, keys: ReadonlyArray<Key | undefined>): number {
    const cells = this.#cells
    for (let at = hash & this.#mask; ; at = (at + 2) & this.#mask) {
      const slot = cells[at + 1]
      if (slot === 0) return 0
      // As in a Map, 0 is -0 and NaN is NaN.
      if (cells[at] === hash && (keys[slot] === key || Object.is(keys[slot], key))) return slot
    }
  }

  add(hash: number, slot: number): void {
    // Past three quarters full, the lines get long.
    if (++this.#size * 8 > this.#cells.length * 3) this.#grow()
    this.#place(hash, slot)
  }

  delete(hash: number, slot: number): void {
    const cells = this.#cells
    const mask = this.#mask
    let hole = hash & mask
    while (cells[hole + 1] !== slot) hole = (hole + 2) & mask
    for (let at = (hole + 2) & mask; cells[at + 1] !== 0; at = (at + 2) & mask) {
      // An entry may move back into the hole unless that lies before its own cell.
      if (((at - (cells[at] & mask)) & mask) < ((at - hole) & mask)) continue
      cells[hole] = cells[at]
      cells[hole + 1] = cells[at + 1]
      hole = at
    }
    cells[hole + 1] = 0
    this.#size--
  }

  #place(hash: number, slot: number): void {
    const cells = this.#cells
    let at = hash & this.#mask
    while (cells[at + 1] !== 0) at = (at + 2) & this.#mask
    cells[at] = hash
    cells[at + 1] = slot
  }

  #grow(): void {
    const old = this.#cells
    this.#cells = new Int32Array(2 * old.length)
    this.#mask = this.#cells.length - 2
    for (let at = 0; at < old.length; at += 2)
      if (old[at + 1] !== 0) this.#place(old[at], old[at + 1])
  }
}

const isTooLong = (key: string | number): boolean =>
  typeof key === 'string' && key.length > MAX_MAP_KEY

function hashOf(key: string | number): number {
  if (typeof key === 'number' && (key | 0) === key) return stir(stir(SEED, key), 0)
  const text = typeof key === 'string' ? key : String(key)
  let hash = SEED
  for (let i = 0; i < text.length; i++) hash = stir(hash, text.charCodeAt(i))
  return stir(hash, text.length)
}

function stir(hash: number, word: number): number {
  hash = Math.imul(hash ^ word, 0x9e3779b1)
  return hash ^ (hash >>> 15)
}
