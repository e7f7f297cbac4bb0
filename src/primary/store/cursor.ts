import { hasPrefix, isSendableKey } from '../../common/keys.js'
import { PAGE_BYTES, PAGE_ITEMS } from '../../common/limits.js'
import type { Page, ScanParams } from '../../protocol/messages.js'
import { roughSize, type Stored } from '../../protocol/values/entry.js'
import { NONE } from './slots.js'
import type { Store } from './store.js'
import type { Table } from './table.js'

/** Slots that one page may look at, so that a filter which matches little stays within a slice. */
const VISITS_PER_PAGE = 8 * PAGE_ITEMS

/**
 * A listing that continues while the store changes. It follows a copy of the LRU links, taken when it
 * opens (a few milliseconds for a million entries). In the live order a read moves an entry, which the
 * cursor could then skip or list twice. With the copy, each entry that exists throughout is listed once,
 * in the order at opening, with the value that it has when its page is made.
 */
export class Cursor {
  readonly #store: Store
  readonly #table: Table
  readonly #params: ScanParams
  readonly #links: Int32Array
  readonly #freed: Uint8Array
  #slot: number

  constructor(store: Store, params: ScanParams) {
    const { table } = store
    this.#store = store
    this.#table = table
    this.#params = { ...params, allowStale: params.allowStale ?? store.settings.allowStale }
    this.#links = table.slots.copyLinks(!!params.oldestFirst)
    this.#freed = new Uint8Array(table.extent)
    this.#slot = this.#links[0]
    table.freedSlots.push(this.#freed)
  }

  /** Returns the next page. With `remote`, it leaves out object keys, which cannot leave this process. */
  next(remote: boolean, present: (value: Stored) => Stored): Page {
    const store = this.#store
    const table = this.#table
    const { listing, allowStale, prefix } = this.#params
    const page: Page = { keys: [], values: [], details: [], done: false }
    if (store.table !== table) this.#slot = NONE

    const now = performance.now()
    let items = 0
    let bytes = 0
    for (let visits = 0; this.#slot !== NONE; visits++) {
      if (visits === VISITS_PER_PAGE || items === PAGE_ITEMS || bytes >= PAGE_BYTES) return page
      const slot = this.#slot
      this.#slot = this.#links[slot]
      if (this.#freed[slot] || store.sweeper.removeIfMatched(slot)) continue
      const key = table.key(slot)
      if (remote && !isSendableKey(key)) continue
      if (prefix !== undefined && !hasPrefix(key, prefix)) continue
      if (!allowStale && store.isStale(slot, now)) continue

      items++
      bytes += roughSize(key)
      if (listing !== 'values') page.keys.push(key)
      if (listing === 'keys') continue
      const value = present(table.value(slot)!)
      bytes += roughSize(value)
      if (listing === 'details') page.details.push({ ...store.detail(slot), value })
      else page.values.push(value)
      for (const tag of page.details.at(-1)?.tags ?? []) bytes += tag.length
    }
    page.done = true
    return page
  }

  close(): void {
    const { freedSlots } = this.#table
    freedSlots.splice(freedSlots.indexOf(this.#freed), 1)
    this.#store.sweeper.packIfSparse()
  }
}
