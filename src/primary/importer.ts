/**
 * Fills a store with entries that have been in a cache before: those of a hand-over or a snapshot. They are
 * no client's writes, so no hook or listener hears of them, and they are not counted.
 */
import type { Key } from '../common/keys.js'
import { type Encoded, entrySize } from '../protocol/entry.js'
import { bytesInForm, formOf, type RawValue } from '../protocol/memory/record.js'
import type { Namespace } from './namespace.js'
import { NONE } from './store/slots.js'

export interface ImportedEntry {
  key: Key
  value: Encoded | RawValue
  size: number
  /** 0 for an entry that never expires. */
  ttl: number
  /** When the TTL began, on this process's clock. */
  start: number
  tags: readonly string[] | undefined
}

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
  add(entry: ImportedEntry, asOldest = false): boolean {
    const { key, value, ttl, start, tags, size } = entry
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
      const needed = entrySize(key, '') + bytesInForm(value, formOf(value))
      evicted += this.#namespace.evictForMemory(needed, evicted)
    }
  }

  finish(): void {
    const { table, settings, sweeper } = this.#namespace.store
    // These entries have earned their places already, and must not be treated as new keys.
    table.setPolicy(settings.policy)
    sweeper.armAutopurge()
  }
}
