/**
 * A store's bounds, and the evictions that keep it within them.
 *
 * A write evicts at least as many bytes as it adds, so no count of writers can outrun the evictions. The
 * sweeper does the rest, as after a bound has been lowered.
 *
 * While a deletion is pending, its entries may be all the room that is needed. A write then evicts
 * nothing. It helps the deletion on, at a pace that ends it before the store has grown by MAX_OVERSHOOT.
 */
import type { Key } from '../../common/keys.js'
import type { Settings } from '../../protocol/settings.js'
import { STRIDE, type Work } from '../slices.js'
import type { Deletions } from './deletions.js'
import { NONE } from './slots.js'
import type { Table } from './table.js'

/** Beyond the bytes that it adds, a write evicts at most this many entries. */
const EVICTIONS_PER_WRITE = 4096
/** The share by which a store may grow past its bounds while deletions are pending. */
const MAX_OVERSHOOT = 1 / 9
/** Any count of deletions ends within this many visits for each slot: one by the scan, and one for tags. */
const VISITS_PER_SLOT = 2

/** What `Room` needs from its store. */
interface BoundedStore {
  readonly table: Table
  readonly deletions: Deletions
  readonly sweeper: { readonly trimming: boolean; trimSoon(): void }
  find(key: Key): number
  evict(spared?: number): void
}

export class Room {
  maxEntrySize = Infinity

  readonly #store: BoundedStore
  #max = Infinity
  #maxSize = Infinity
  /** The share by which writes have grown the store since it was last within its bounds. */
  #overshoot = 0

  constructor(store: BoundedStore, settings: Settings) {
    this.#store = store
    this.configure(settings)
  }

  configure({ max, maxSize, maxEntrySize }: Settings): void {
    this.#max = max || Infinity
    this.#maxSize = maxSize || Infinity
    this.maxEntrySize = Math.min(maxEntrySize || Infinity, this.#maxSize)
  }

  get isOverfull(): boolean {
    const { size, totalSize } = this.#store.table
    return this.isExceededBy(size, totalSize)
  }

  isExceededBy(size: number, totalSize: number): boolean {
    return size > this.#max || totalSize > this.#maxSize
  }

  /** Whether the store may hold an entry of this size for a moment, beside all that it has. */
  canSpare(size: number): boolean {
    return this.#store.table.totalSize + size <= this.#maxSize * (1 + MAX_OVERSHOOT)
  }

  /** Advances the deletions far enough that writes of this count and total size need not advance them. */
  *helpDeletions(count: number, size: number): Work<void> {
    const { table, deletions } = this.#store
    const visits = this.#visitsFor(this.#shareOf(table.size, count, table.totalSize, size))
    while (this.#store.deletions === deletions && deletions.isPending && deletions.lead < visits) {
      deletions.advance()
      yield
    }
  }

  /**
   * Makes room ahead of a large write, which would otherwise take the store far past its bound for a
   * moment. It evicts only what `afterWrite` would.
   */
  *beforeWrite(key: Key, size: number): Work<void> {
    const store = this.#store
    yield* this.helpDeletions(0, size)
    const { bytes } = store.table
    for (let evicted = 1; ; evicted++) {
      // Between two slices, the store may have changed in any way.
      const { table, deletions } = store
      const slot = store.find(key)
      const growth = size - (slot === NONE ? 0 : table.sizeOf(slot))
      if (size > this.maxEntrySize || table.totalSize + growth <= this.#maxSize) return
      const overshoot = this.#overshoot + growth / table.totalSize
      if (deletions.isPending && overshoot <= MAX_OVERSHOOT) return
      if (store.sweeper.trimming && table.bytes + growth <= bytes) return
      store.evict(slot)
      if (evicted % STRIDE === 0) yield
    }
  }

  /** `size`, `totalSize` and `bytes` are those of the table before the write. */
  afterWrite(written: number, size: number, totalSize: number, bytes: number): void {
    const { table, deletions, sweeper } = this.#store
    if (deletions.isPending && this.isOverfull) {
      const share = this.#shareOf(size, table.size - size, totalSize, table.totalSize - totalSize)
      this.#overshoot += share
      const visits = this.#visitsFor(share)
      while (deletions.isPending && deletions.lead < visits) deletions.advance()
      if (deletions.isPending) deletions.lead -= visits
    }
    if (!deletions.isPending || this.#overshoot > MAX_OVERSHOOT) {
      // A store that is being trimmed is far over its bound, so every write would evict the maximum.
      let left = sweeper.trimming ? 2 : EVICTIONS_PER_WRITE
      while (this.isOverfull && (left-- > 0 || table.bytes > bytes)) this.#store.evict(written)
    }
    if (this.isOverfull) sweeper.trimSoon()
    else this.#overshoot = 0
  }

  /** Evicts until the store is within its bounds. */
  *trim(): Work<void> {
    const store = this.#store
    // The wait for deletions has an end, because new ones may keep coming.
    let strides = (VISITS_PER_SLOT * store.table.extent) / STRIDE + 2
    for (let count = 1; this.isOverfull; count++) {
      const helps = store.deletions.isPending && strides-- > 0
      if (helps) store.deletions.advance()
      else store.evict()
      if (helps || count % STRIDE === 0) yield
    }
    this.#overshoot = 0
  }

  /** The share by which the store grows, in whichever of its two measures then exceeds its bound. */
  #shareOf(size: number, moreEntries: number, totalSize: number, moreSize: number): number {
    return Math.max(
      size + moreEntries > this.#max ? moreEntries / size : 0,
      totalSize + moreSize > this.#maxSize ? moreSize / totalSize : 0,
      0,
    )
  }

  /** The visits that the deletions must make for a write that grows the store by this share. */
  #visitsFor(share: number): number {
    return Math.min(share / MAX_OVERSHOOT, 1) * VISITS_PER_SLOT * (this.#store.table.extent + 1)
  }
}
