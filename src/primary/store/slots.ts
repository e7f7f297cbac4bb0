/**
 * The owner's private part of each entry. A slot is an entry's number, which stays the same while its
 * record moves. Its row has the record's address, the key's hash, and two links, which join the slots
 * into a ring in the eviction policy's order. Slot 0 closes the ring and stands for "none".
 *
 * The rows are outside the V8 heap, in chunks, so that growing never copies more than one chunk.
 */
import { setImmediate } from '../../common/timers.js'
import { NO_ADDRESS } from '../../protocol/memory/layout.js'
import type { Work } from '../slices.js'

export const NONE = 0

const CHUNK_BITS = 12
export const CHUNK_SLOTS = 1 << CHUNK_BITS
const MASK = CHUNK_SLOTS - 1
const OLDER = 0
const NEWER = 1
const ADDRESS = 2
const HASH = 3
const ROW = 4

export class Slots {
  /** One more than the highest slot that may be in use. */
  extent = 1

  readonly #chunks = [new Int32Array(4 * ROW)]
  /**
   * The head of the free list, which is chained through OLDER. It has every vacant slot below
   * `#unlisted`.
   */
  #free = NONE
  #unlisted = 1
  #spare: Int32Array | undefined

  older(slot: number): number {
    return this.#get(slot, OLDER)
  }

  newer(slot: number): number {
    return this.#get(slot, NEWER)
  }

  /** NO_ADDRESS if the slot is vacant. The slot must be below `extent`. */
  address(slot: number): number {
    return this.#get(slot, ADDRESS)
  }

  hash(slot: number): number {
    return this.#get(slot, HASH)
  }

  setAddress(slot: number, address: number): void {
    this.#set(slot, ADDRESS, address)
  }

  /** Allocates room for one more slot. Allocating can throw, so it is done here and never in `add`. */
  reserve(): void {
    const { extent } = this
    const first = this.#chunks[0]
    if (extent === this.#chunks.length * CHUNK_SLOTS) {
      this.#chunks.push(new Int32Array(CHUNK_SLOTS * ROW))
    } else if (extent < CHUNK_SLOTS && extent * ROW === first.length) {
      // The first chunk starts small and grows, to save memory in small stores.
      this.#chunks[0] = new Int32Array(2 * first.length)
      this.#chunks[0].set(first)
    }
  }

  /**
   * Takes a slot, puts it at the newest end, and returns it. The caller must have called
   * `reserve`.
   */
  add(address: number, hash: number): number {
    const slot = this.#takeVacant() || this.#extend()
    this.#set(slot, ADDRESS, address)
    this.#set(slot, HASH, hash)
    this.#link(slot, this.older(NONE), NONE)
    return slot
  }

  remove(slot: number): void {
    this.#unlink(slot)
    this.#set(slot, ADDRESS, NO_ADDRESS)
    if (slot >= this.#unlisted) return
    this.#set(slot, OLDER, this.#free)
    this.#free = slot
  }

  /**
   * Makes `slot` the next newer after `older`, or with NONE the oldest. It calls nothing, because a near
   * read in the owner's process gets here unguarded, and a stack overflow must not break the ring.
   */
  moveAfter(slot: number, older: number): void {
    if (older === slot) return
    const chunks = this.#chunks
    const own = chunks[slot >>> CHUNK_BITS]
    const at = (slot & MASK) * ROW
    const before = own[at + OLDER]
    const after = own[at + NEWER]
    chunks[before >>> CHUNK_BITS][(before & MASK) * ROW + NEWER] = after
    chunks[after >>> CHUNK_BITS][(after & MASK) * ROW + OLDER] = before
    const newer = chunks[older >>> CHUNK_BITS][(older & MASK) * ROW + NEWER]
    own[at + OLDER] = older
    own[at + NEWER] = newer
    chunks[older >>> CHUNK_BITS][(older & MASK) * ROW + NEWER] = slot
    chunks[newer >>> CHUNK_BITS][(newer & MASK) * ROW + OLDER] = slot
  }

  /** Gets the memory for a `copyLinks` in this turn. The first use of its pages takes longer than the copy. */
  *prepareCopy(): Work<void> {
    const spare = new Int32Array(this.extent + (this.extent >> 4))
    for (let at = 0; at < spare.length; at += CHUNK_SLOTS)
      yield void spare.fill(NONE, at, at + CHUNK_SLOTS)
    this.#spare = spare
    setImmediate(() => this.#spare === spare && (this.#spare = undefined))
  }

  /** Returns a copy of the current order, as an array that gives the next slot for each slot. */
  copyLinks(oldestFirst: boolean): Int32Array {
    const { extent } = this
    const spare = this.#spare
    this.#spare = undefined
    const links =
      spare && spare.length >= extent ? spare.subarray(0, extent) : new Int32Array(extent)
    for (let slot = 0; slot < links.length;) {
      const chunk = this.#chunks[slot >>> CHUNK_BITS]
      const end = Math.min(slot + CHUNK_SLOTS, links.length)
      for (let at = oldestFirst ? NEWER : OLDER; slot < end; at += ROW) links[slot++] = chunk[at]
    }
    return links
  }

  /**
   * Starts packing, in which `packOne` moves entries from the highest slots to the lowest vacant ones.
   * Packing may be left unfinished.
   */
  beginPacking(): void {
    this.#free = NONE
    this.#unlisted = 1
  }

  /** Gives up the highest slot, and calls `moved` if it was in use. Returns false when packing is done. */
  packOne(moved: (from: number, to: number) => void): boolean {
    const last = this.extent - 1
    if (last < this.#unlisted) return false
    if (this.address(last) !== NO_ADDRESS) {
      const slot = this.#takeVacant()
      if (slot === NONE) return false
      this.#set(slot, ADDRESS, this.address(last))
      this.#set(slot, HASH, this.hash(last))
      this.#link(slot, this.older(last), this.newer(last))
      this.#set(last, ADDRESS, NO_ADDRESS)
      moved(last, slot)
    }
    if (--this.extent % CHUNK_SLOTS === 0) this.#chunks.length = this.extent / CHUNK_SLOTS
    return true
  }

  #get(slot: number, field: number): number {
    return this.#chunks[slot >>> CHUNK_BITS][(slot & MASK) * ROW + field]
  }

  #set(slot: number, field: number, value: number): void {
    this.#chunks[slot >>> CHUNK_BITS][(slot & MASK) * ROW + field] = value
  }

  /** NONE if every slot below `extent` is in use. */
  #takeVacant(): number {
    const slot = this.#free
    if (slot !== NONE) {
      this.#free = this.older(slot)
      return slot
    }
    while (this.#unlisted < this.extent) {
      if (this.address(this.#unlisted++) === NO_ADDRESS) return this.#unlisted - 1
    }
    return NONE
  }

  #extend(): number {
    this.#unlisted = ++this.extent
    return this.extent - 1
  }

  #link(slot: number, older: number, newer: number): void {
    this.#set(slot, OLDER, older)
    this.#set(slot, NEWER, newer)
    this.#set(older, NEWER, slot)
    this.#set(newer, OLDER, slot)
  }

  #unlink(slot: number): void {
    const older = this.older(slot)
    const newer = this.newer(slot)
    this.#set(older, NEWER, newer)
    this.#set(newer, OLDER, older)
  }
}
