/** Ways to go through a store's entries a few at a time, while the store changes. */
import type { Key } from '../../common/keys.js'
import { NONE } from './slots.js'
import type { Store } from './store.js'
import type { Table } from './table.js'

export interface Walk {
  readonly isDone: boolean
  /** The next entry's slot, or NONE if that entry has gone since the walk began. */
  next(): number
  /** The keys that the walk has yet to meet. This does not advance it. */
  remainingKeys(): Key[]
  close(): void
}

/**
 * Follows a copy of the LRU links, taken when the walk begins (a few milliseconds for a million
 * entries). In the live order a read moves an entry, which the walk could then skip or meet twice.
 */
export class OrderWalk implements Walk {
  readonly #store: Store
  readonly #table: Table
  readonly #links: Int32Array
  readonly #freed: Uint8Array
  #slot: number

  constructor(store: Store, oldestFirst: boolean) {
    const { table } = store
    this.#store = store
    this.#table = table
    this.#links = table.slots.copyLinks(oldestFirst)
    this.#freed = new Uint8Array(table.extent)
    this.#slot = this.#links[0]
    table.freedSlots.push(this.#freed)
  }

  get isDone(): boolean {
    return this.#slot === NONE || this.#store.table !== this.#table
  }

  next(): number {
    const slot = this.#slot
    this.#slot = this.#links[slot]
    return this.#freed[slot] || this.#store.removeIfDeleted(slot) ? NONE : slot
  }

  remainingKeys(): Key[] {
    const keys: Key[] = []
    for (let slot = this.isDone ? NONE : this.#slot; slot !== NONE; slot = this.#links[slot]) {
      if (!this.#freed[slot]) keys.push(this.#table.key(slot))
    }
    return keys
  }

  close(): void {
    const { freedSlots } = this.#table
    freedSlots.splice(freedSlots.indexOf(this.#freed), 1)
    this.#store.sweeper.packIfSparse()
  }
}

/** Goes through given keys: the rest of a listing that began before a hand-over. */
export class KeyWalk implements Walk {
  readonly #store: Store
  readonly #keys: Key[] = []
  #at = 0

  constructor(store: Store) {
    this.#store = store
  }

  get isDone(): boolean {
    return this.#at === this.#keys.length
  }

  append(keys: Key[]): void {
    this.#keys.push(...keys)
  }

  next(): number {
    return this.#store.find(this.#keys[this.#at++])
  }

  remainingKeys(): Key[] {
    return this.#keys.slice(this.#at)
  }

  close(): void {}
}
