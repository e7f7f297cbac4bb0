/**
 * Fills a store with entries that have been in a cache before: those of a hand-over or a snapshot. They are
 * no client's writes, so no hook or listener hears of them, and they are not counted.
 */
import type { Key } from '../common/keys.js'
import { type Encoded, entrySize } from '../protocol/entry.js'
import { type RawEntry, readItem } from '../protocol/memory/record.js'
import type { Namespace } from './namespace.js'
import { NONE } from './store/slots.js'
import type { Attributes } from './store/table.js'

export class Importer {
  readonly #namespace: Namespace
  readonly #mayEvict: boolean

  /** Without `mayEvict`, the store's bounds do not apply, and a lack of memory throws. */
  constructor(namespace: Namespace, mayEvict: boolean) {
    this.#namespace = namespace
    this.#mayEvict = mayEvict
  }

  /**
   * Makes the entry the newest, and returns whether it fits. With `asOldest` it becomes the oldest, unless
   * its key is there already.
   */
  add(key: Key, value: Encoded, { size, ttl, start, tags }: Attributes, asOldest = false): boolean {
    const { store } = this.#namespace
    const { table, room } = store
    if (this.#mayEvict && size > room.maxEntrySize) return false
    for (let evicted = 0; ;) {
      const found = table.find(key)
      if (asOldest && found !== NONE) return true
      const slot = table.put(found, key, value, size, ttl, start, tags)
      if (slot !== NONE) {
        if (asOldest) table.slots.moveAfter(slot, NONE)
        while (this.#mayEvict && room.isOverfull) store.evict(slot)
        return true
      }
      if (!this.#mayEvict)
        throw new Error('the machine has too little memory for a second copy of the entries')
      evicted += this.#namespace.evictForMemory(entrySize(key, value), evicted)
    }
  }

  /** Like `add`, for an importer that may not evict. No client may be reading the store. */
  addRaw(entry: RawEntry & Attributes, asOldest: boolean): void {
    const { table } = this.#namespace.store
    const slot = table.addRaw(entry)
    if (slot === NONE) {
      const value = readItem(entry.source.bytes, entry.valueForm, entry.valueFrom, entry.valueTo)
      this.add(keyOf(entry), value, entry, asOldest)
    } else if (asOldest) {
      table.slots.moveAfter(slot, NONE)
    }
  }

  finish(): void {
    const { table, settings, sweeper } = this.#namespace.store
    // These entries have earned their places already, and must not be treated as new keys.
    table.setPolicy(settings.policy)
    sweeper.armAutopurge()
  }
}

export const keyOf = ({ source, keyForm, keyFrom, valueFrom }: RawEntry): Key =>
  readItem(source.bytes, keyForm, keyFrom, valueFrom)
