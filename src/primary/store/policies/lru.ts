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

  victim(): number {
    return this.#slots.newer(NONE)
  }

  added(): void {}
  resized(): void {}
  removing(): void {}
  renumbered(): void {}
}
