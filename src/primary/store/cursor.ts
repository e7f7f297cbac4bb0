import { hasPrefix, isSendableKey } from '../../common/keys.js'
import { PAGE_BYTES, PAGE_ITEMS } from '../../common/limits.js'
import type { Page, ScanParams } from '../../protocol/messages.js'
import { roughSize, type Stored } from '../../protocol/entry.js'
import { NONE } from './slots.js'
import type { Store } from './store.js'
import type { Walk } from './walks.js'

/** Slots that one page may look at, so that a filter which matches little stays within a slice. */
const VISITS_PER_PAGE = 8 * PAGE_ITEMS

/**
 * A listing that continues while the store changes. Each entry that exists throughout is listed once, in
 * the order at opening, with the value that it has when its page is made.
 */
export class Cursor {
  readonly params: ScanParams
  readonly walk: Walk
  /** When it last gave a page. */
  usedAt = performance.now()
  readonly #store: Store

  constructor(store: Store, params: ScanParams, walk: Walk) {
    this.#store = store
    this.params = { ...params, allowStale: params.allowStale ?? store.settings.allowStale }
    this.walk = walk
  }

  /** Returns the next page. With `remote`, it leaves out object keys, which cannot leave this process. */
  next(remote: boolean, present: (value: Stored) => Stored): Page {
    const store = this.#store
    const { table } = store
    const { listing, allowStale, prefix } = this.params
    const page: Page = { keys: [], values: [], details: [], done: false }

    const now = (this.usedAt = performance.now())
    let items = 0
    let bytes = 0
    for (let visits = 0; !this.walk.isDone; visits++) {
      if (visits === VISITS_PER_PAGE || items === PAGE_ITEMS || bytes >= PAGE_BYTES) return page
      const slot = this.walk.next()
      if (slot === NONE) continue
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
}
