import { NONE, type Slots } from '../slots.js'
import type { Policy } from './policy.js'

/** Evicts the least recently used entry. The ring is all the state that it needs. */
export class Lru implements Policy {
  readonly #slots: Slots

  constructor(slots: Slots) {
    this.#slots = slots
  }

  used(slot: number): void {
    this.#slots.moveAfter(slot, this.#slots.older(NONE))
  }

  victim(spared: number): number {
    const oldest = this.#slots.newer(NONE)
    return oldest === spared ? this.#slots.newer(oldest) || oldest : oldest
  }

  added(): void {}
  resized(): void {}
  removing(): void {}
  renumbered(): void {}
}
