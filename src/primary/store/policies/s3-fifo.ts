/**
 * S3-FIFO (Yang and others, SOSP 2023). A new key enters a small queue. If it is not used twice before it
 * reaches that queue's end, it is evicted, so keys that are used once cannot flush the others. Otherwise
 * it moves to the main queue, as does a key that returns soon after its eviction. An entry at the main
 * queue's end goes round again for each use that it has saved up.
 *
 * Both queues lie in the one ring: from its oldest end, the small queue and then the main queue. An entry
 * that this policy has not been told of is in the main queue, so a store can switch to it at once.
 */
import { NONE, type Slots } from '../slots.js'
import { Ghosts } from './ghosts.js'
import type { Policy } from './policy.js'

const SMALL_SHARE = 0.1
const GHOST_SHARE = 0.9
const USES_TO_PROMOTE = 2
/** An entry's state is its count of uses, in these two bits, and the flag below. */
const MAX_USES = 3
const IN_SMALL = 4
/** One eviction passes over at most this many entries, or a store of hot entries would stall a write. */
const MAX_PASSED = 1024

interface Entries {
  readonly slots: Slots
  readonly size: number
  readonly totalSize: number
  sizeOf(slot: number): number
}

export class S3Fifo implements Policy {
  readonly #table: Entries
  readonly #slots: Slots
  readonly #ghosts = new Ghosts()
  #states: Uint8Array
  /** The newest entry of the small queue, or NONE if that is empty. The main queue follows it. */
  #lastSmall = NONE
  #smallCount = 0
  #smallSize = 0

  constructor(table: Entries) {
    this.#table = table
    this.#slots = table.slots
    this.#states = new Uint8Array(table.slots.extent)
  }

  added(slot: number, size: number): void {
    if (slot >= this.#states.length) {
      const larger = new Uint8Array(2 * slot)
      larger.set(this.#states)
      this.#states = larger
    }
    if (this.#ghosts.take(this.#slots.hash(slot), this.#ghostCapacity)) return
    this.#slots.moveAfter(slot, this.#lastSmall)
    this.#lastSmall = slot
    this.#states[slot] = IN_SMALL
    this.#smallCount++
    this.#smallSize += size
  }

  used(slot: number): void {
    if ((this.#states[slot] & MAX_USES) < MAX_USES) this.#states[slot]++
  }

  resized(slot: number, change: number): void {
    if (this.#states[slot] & IN_SMALL) this.#smallSize += change
  }

  removing(slot: number, size: number): void {
    if (this.#states[slot] & IN_SMALL) {
      if (slot === this.#lastSmall) this.#lastSmall = this.#slots.older(slot)
      this.#smallCount--
      this.#smallSize -= size
    }
    this.#states[slot] = 0
  }

  renumbered(from: number, to: number): void {
    this.#states[to] = this.#states[from]
    this.#states[from] = 0
    if (this.#lastSmall === from) this.#lastSmall = to
  }

  victim(spared: number): number {
    const slots = this.#slots
    if (this.#table.size === 1) return slots.newer(NONE)
    for (let passed = 0; ; passed++) {
      const isSmall = this.#takesFromSmall(spared)
      const slot = slots.newer(isSmall ? NONE : this.#lastSmall)
      const uses = this.#states[slot] & MAX_USES
      const isKept = uses >= (isSmall ? USES_TO_PROMOTE : 1) && passed < MAX_PASSED
      if (!isKept && slot !== spared) {
        if (isSmall) this.#ghosts.add(slots.hash(slot), this.#ghostCapacity)
        return slot
      }
      if (isSmall) this.removing(slot, this.#table.sizeOf(slot))
      else if (uses > 0) this.#states[slot]--
      slots.moveAfter(slot, slots.older(NONE))
    }
  }

  get #ghostCapacity(): number {
    return GHOST_SHARE * this.#table.size
  }

  /** The small queue's share applies to the count and to the size, since either may be what is bounded. */
  #takesFromSmall(spared: number): boolean {
    const { size, totalSize } = this.#table
    const isSparedSmall = (this.#states[spared] & IN_SMALL) !== 0
    const others = this.#smallCount - (isSparedSmall ? 1 : 0)
    const mainOthers = size - others - (spared === NONE ? 0 : 1)
    if (others === 0 || mainOthers === 0) return others > 0
    return others >= SMALL_SHARE * size || this.#smallSize > SMALL_SHARE * totalSize
  }
}
