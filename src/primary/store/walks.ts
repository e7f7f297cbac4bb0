/** Ways to go through a store's entries a few at a time, while the store changes. */
import type { Key } from '../../common/keys.js'
import { PAGE_BYTES, PAGE_ITEMS } from '../../common/limits.js'
import { roughSize } from '../../protocol/entry.js'
import { NONE } from './slots.js'
import type { Store } from './store.js'
import type { Table } from './table.js'

/** Follows its own links between slots, which lie outside the V8 heap. */
export class Walk {
  protected readonly store: Store
  /** The next slot for each slot. */
  protected readonly links: Int32Array
  readonly #table: Table
  readonly #freed: Uint8Array
  #visited = NONE

  protected constructor(store: Store, links: Int32Array) {
    this.store = store
    this.links = links
    this.#table = store.table
    this.#freed = new Uint8Array(links.length)
    this.#table.freedSlots.push(this.#freed)
  }

  get bytes(): number {
    return this.links.byteLength + this.#freed.byteLength
  }

  get isDone(): boolean {
    return this.links[this.#visited] === NONE || this.store.table !== this.#table
  }

  /** The next entry's slot, or NONE if that entry has gone since the walk began. */
  next(): number {
    const slot = (this.#visited = this.links[this.#visited])
    return this.#freed[slot] || this.store.removeIfDeleted(slot) ? NONE : slot
  }

  /** The keys of the next page of entries. */
  nextKeys(): Key[] {
    const keys: Key[] = []
    for (let bytes = 0; !this.isDone && keys.length < PAGE_ITEMS && bytes < PAGE_BYTES;) {
      const slot = this.next()
      if (slot === NONE) continue
      keys.push(this.#table.key(slot))
      bytes += roughSize(keys.at(-1))
    }
    return keys
  }

  close(): void {
    const { freedSlots } = this.#table
    freedSlots.splice(freedSlots.indexOf(this.#freed), 1)
    this.store.sweeper.packIfSparse()
  }
}

/**
 * Follows a copy of the LRU links, taken when the walk begins (a few milliseconds for a million
 * entries). In the live order a read moves an entry, which the walk could then skip or meet twice.
 */
export class OrderWalk extends Walk {
  constructor(store: Store, oldestFirst: boolean) {
    super(store, store.table.slots.copyLinks(oldestFirst))
  }
}

/** Goes through the entries of given keys: the rest of a listing that began before a hand-over. */
export class KeyWalk extends Walk {
  #last = NONE

  constructor(store: Store) {
    super(store, new Int32Array(store.table.extent))
  }

  append(keys: Key[]): void {
    for (const key of keys) {
      const slot = this.store.find(key)
      // A slot that is linked already, or is past the links, has an entry that is newer than the walk.
      if (slot !== NONE && slot !== this.#last && this.links[slot] === NONE)
        this.#last = this.links[this.#last] = slot
    }
  }
}
