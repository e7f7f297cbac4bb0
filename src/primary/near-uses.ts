import type { Store } from './store.js'

/**
 * One client's report of near hits, on its way into the LRU order. It lists slots, and a 0 where one
 * of the client's requests on one key comes between them. Those requests follow the report.
 */
export class NearUses {
  readonly #store: Store
  #slots: readonly number[] = []
  #next = 0

  constructor(store: Store) {
    this.#store = store
  }

  report(slots: readonly number[]): void {
    // Some are left if a request that they waited for timed out unsent.
    while (this.#next < this.#slots.length) this.beforeKeyed()
    this.#slots = slots
    this.#next = 0
    this.#useUpToRequest()
  }

  /** A request on one key is about to be handled. */
  beforeKeyed(): void {
    if (this.#next >= this.#slots.length) return
    this.#useUpToRequest()
    this.#next++
  }

  #useUpToRequest(): void {
    const slots = this.#slots
    const { table } = this.#store
    let next = this.#next
    for (; next < slots.length && slots[next] !== 0; next++) {
      // A slot loses its mark with its entry. At worst, one that was filled and read since moves up.
      if (table.copied[slots[next]] === 1) table.use(slots[next])
    }
    this.#next = next
  }
}
