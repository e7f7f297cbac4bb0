/**
 * A store's background jobs: trimming, packing and `ttlAutopurge`. They run in slices, between which
 * requests change the store.
 */
import { MAX_TIMER } from '../../common/limits.js'
import { microtask } from '../../common/timers.js'
import type { Removal } from '../../protocol/messages.js'
import { runSliced, STRIDE, type Work } from '../slices.js'
import { Deadlines } from './deadlines.js'
import type { Deletions } from './deletions.js'
import type { Room } from './room.js'
import { NONE } from './slots.js'
import type { Table } from './table.js'

/** A table with at least this many slots, of which half are vacant, is packed. */
const MIN_PACKED_EXTENT = 1 << 13

/** A store's totals, and the removals that they reflect and its counts do not yet. */
export interface Totals {
  size: number
  calculatedSize: number
  deletes: number
  expirations: number
}

/** What the sweeper needs from its store. */
interface SweptStore {
  readonly table: Table
  readonly deletions: Deletions
  readonly room: Room
  remove(slot: number, reason: Removal): void
}

export class Sweeper {
  readonly #store: SweptStore
  /**
   * The count of running jobs. They rely on slot numbers, so the table is not packed while there are
   * any.
   */
  #jobs = 0
  #packing = false
  #trim: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #timerAt = Infinity

  constructor(store: SweptStore) {
    this.#store = store
  }

  get trimming(): boolean {
    return this.#trim !== undefined
  }

  /**
   * Passes `use` the totals as of this call. They leave out the entries that pending deletions have yet to
   * reach, which are known only when their walks end. A store over its bounds is trimmed first.
   */
  withTotals<T>(use: (totals: Totals) => T): T | Promise<T> {
    const { deletions, room } = this.#store
    const totals = this.#presentTotals()
    if (!deletions.isPending && !room.isOverfull) return use(totals)
    return deletions.outstanding().then(async (removed) => {
      totals.size -= removed.delete + removed.expire
      totals.calculatedSize -= removed.size
      if (room.isExceededBy(totals.size, totals.calculatedSize)) {
        await this.trim()
        Object.assign(totals, this.#presentTotals())
      }
      return use({ ...totals, deletes: removed.delete, expirations: removed.expire })
    })
  }

  /** Evicts until the store is within its bounds. */
  trim(): void | Promise<void> {
    if (this.#trim || !this.#store.room.isOverfull) return this.#trim
    const result = this.run(this.#evict())
    // Record the job as a trim only if it has more to evict. It may have only packing left to do.
    if (this.#store.room.isOverfull) this.#trim = result!
    return result
  }

  /**
   * Trims in a microtask. A caller in the middle of a write uses this, because a trim may also pack the
   * table, which changes slot numbers.
   */
  trimSoon(): void {
    if (!this.#trim) microtask(() => void this.trim())
  }

  setAutopurge(on: boolean): void {
    const { table } = this.#store
    if (!on) {
      table.deadlines = undefined
      clearTimeout(this.#timer)
      this.#timerAt = Infinity
    } else if (!table.deadlines) {
      table.deadlines = new Deadlines()
      if (table.hasTTLs) void this.run(this.#index(table))
    }
  }

  /** Makes sure that the timer fires by the first deadline. */
  armAutopurge(): void {
    const time = this.#store.table.deadlines?.firstTime ?? Infinity
    if (time >= this.#timerAt) return
    clearTimeout(this.#timer)
    this.#timerAt = time
    const delay = Math.min(Math.max(time - performance.now(), 0) + 1, MAX_TIMER)
    this.#timer = setTimeout(() => void this.run(this.#expire()), delay).unref()
  }

  /**
   * Packs the table if over half of its slots are vacant. The work starts in a microtask, because the
   * caller may still be using slot numbers.
   */
  packIfSparse(): void {
    if (this.#packing || !this.#canPack) return
    this.#packing = true
    microtask(() => void runSliced(this.#pack()))
  }

  get #canPack(): boolean {
    const { extent, size } = this.#store.table
    return extent >= MIN_PACKED_EXTENT && size < extent / 2 && !this.#slotsAreInUse
  }

  get #slotsAreInUse(): boolean {
    return this.#jobs > 0 || this.#store.table.freedSlots.length > 0
  }

  /** Runs a job that relies on slot numbers, and then packs the table if need be. */
  run<T>(work: Work<T>): T | Promise<T> {
    return runSliced(this.#counted(work))
  }

  *#counted<T>(work: Work<T>): Work<T> {
    let result: T
    this.#jobs++
    try {
      result = yield* work
    } finally {
      this.#jobs--
    }
    if (!this.#packing) yield* this.#pack()
    return result
  }

  /** Packs the table, to free the slots of removed entries. It stops if a job or a cursor starts. */
  *#pack(): Work<void> {
    const { table } = this.#store
    this.#packing = true
    if (this.#canPack) {
      const packing = table.pack()
      while (this.#store.table === table && !this.#slotsAreInUse && !packing.next().done) yield
    }
    this.#packing = false
  }

  *#evict(): Work<void> {
    yield* this.#store.room.trim()
    this.#trim = undefined
  }

  #presentTotals(): Totals {
    const { size, totalSize } = this.#store.table
    return { size, calculatedSize: totalSize, deletes: 0, expirations: 0 }
  }

  /** Enters the table's deadlines in its heap. It ends early if the table is replaced. */
  *#index(table: Table): Work<void> {
    for (let slot = 1; slot < table.extent && this.#store.table === table; slot++) {
      const ttl = table.isInUse(slot) ? table.ttl(slot) : 0
      if (ttl !== 0) table.deadlines?.set(slot, table.start(slot) + ttl)
      if (slot % STRIDE === 0) yield
    }
    this.armAutopurge()
  }

  *#expire(): Work<void> {
    const store = this.#store
    for (let count = 1; ; count++) {
      const slot = store.table.deadlines?.first ?? NONE
      if (slot === NONE || !store.table.isStale(slot)) break
      if (!store.deletions.removeIfDeleted(slot)) store.remove(slot, 'expire')
      if (count % STRIDE === 0) yield
    }
    this.#timerAt = Infinity
    this.armAutopurge()
  }
}
