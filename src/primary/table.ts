/**
 * The entries of one store, with no policy.
 *
 * An entry is a slot: an index into parallel arrays, which costs about half of what an object per
 * entry would and gives the garbage collector no chain to follow. `older` and `newer` link the
 * slots into a ring in order of use. Slot 0 closes the ring and stands for "none". Free slots are
 * chained through `older`. The arrays grow with use and never shrink: a store that has emptied
 * takes a new table.
 */
import type { Key, Stored } from '../protocol/entry.js'
import type { Deadlines } from './deadlines.js'
import { KeyIndex } from './key-index.js'
import { TagIndex } from './tag-index.js'

export const NONE = 0
const INITIAL = 16

export class Table {
  size = 0
  totalSize = 0

  readonly keys: Array<Key | undefined> = [undefined]
  readonly values: Array<Stored | undefined> = [undefined]
  older = new Uint32Array(INITIAL)
  newer = new Uint32Array(INITIAL)
  sizes = new Float64Array(INITIAL)
  /** 1 if some client may hold a near copy of the entry as it is now. */
  copied = new Uint8Array(INITIAL)
  /** Two numbers a slot, the TTL and its start. Made when the first entry gets a TTL. */
  times: Float64Array | undefined
  tags: TagIndex | undefined
  /** Kept while `ttlAutopurge` is on. */
  deadlines: Deadlines | undefined
  /** For each open cursor, the slots freed since it opened. */
  readonly tombstones: Uint8Array[] = []

  readonly #index = new KeyIndex(this.keys)
  #free = NONE

  get oldest(): number {
    return this.newer[0]
  }

  /** One more than the highest slot ever used. */
  get extent(): number {
    return this.keys.length
  }

  find(key: Key): number {
    return this.#index.get(key)
  }

  /** Adds an entry as the most recently used. The key must not be there. */
  add(key: Key, value: Stored, size: number): number {
    let slot = this.#free
    if (slot === NONE) {
      slot = this.extent
      if (slot === this.older.length) this.#grow()
    } else {
      this.#free = this.older[slot]
    }
    this.keys[slot] = key
    this.values[slot] = value
    this.sizes[slot] = size
    this.size++
    this.totalSize += size
    this.#index.add(key, slot)
    this.#link(slot)
    return slot
  }

  replace(slot: number, value: Stored, size: number): void {
    this.values[slot] = value
    this.totalSize += size - this.sizes[slot]
    this.sizes[slot] = size
    this.use(slot)
  }

  remove(slot: number): void {
    this.#index.delete(this.keys[slot]!, slot)
    this.#unlink(slot)
    this.setTime(slot, 0, 0)
    this.tags?.set(slot, undefined)
    for (const tombstones of this.tombstones) if (slot < tombstones.length) tombstones[slot] = 1
    this.keys[slot] = this.values[slot] = undefined
    this.size--
    this.totalSize -= this.sizes[slot]
    this.older[slot] = this.#free
    this.#free = slot
  }

  /** Makes the entry the most recently used. */
  use(slot: number): void {
    if (this.older[0] === slot) return
    this.#unlink(slot)
    this.#link(slot)
  }

  /** 0 if the entry has none. */
  ttl(slot: number): number {
    return this.times === undefined ? 0 : this.times[slot * 2]
  }

  /** Only for an entry with a TTL. */
  start(slot: number): number {
    return this.times![slot * 2 + 1]
  }

  setTime(slot: number, ttl: number, start: number): void {
    if (ttl === 0 && this.times === undefined) return
    const times = (this.times ??= new Float64Array(this.older.length * 2))
    times[slot * 2] = ttl
    times[slot * 2 + 1] = start
    if (ttl === 0) this.deadlines?.delete(slot)
    else this.deadlines?.set(slot, start + ttl)
  }

  setTags(slot: number, tags: readonly string[] | undefined): void {
    if (tags?.length) this.tags ??= new TagIndex()
    this.tags?.set(slot, tags)
  }

  #link(slot: number): void {
    const newest = this.older[0]
    this.older[slot] = newest
    this.newer[slot] = NONE
    this.newer[newest] = slot
    this.older[0] = slot
  }

  #unlink(slot: number): void {
    const older = this.older[slot]
    const newer = this.newer[slot]
    this.newer[older] = newer
    this.older[newer] = older
  }

  /** By a quarter only: room to spare counts against every entry. */
  #grow(): void {
    const length = Math.ceil(this.older.length * 1.25) + INITIAL
    this.older = filled(new Uint32Array(length), this.older)
    this.newer = filled(new Uint32Array(length), this.newer)
    this.sizes = filled(new Float64Array(length), this.sizes)
    this.copied = filled(new Uint8Array(length), this.copied)
    this.times &&= filled(new Float64Array(length * 2), this.times)
  }
}

function filled<T extends Uint8Array | Uint32Array | Float64Array>(larger: T, from: T): T {
  larger.set(from)
  return larger
}
