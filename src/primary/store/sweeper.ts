/**
 * The work that grows with a store's size: shrinking, purging, and deleting by prefix or tag. It runs in
 * slices, between which requests change the store. A job walks the slots by number, an order that no
 * request can disturb. It ends early if the table is replaced, because its entries have then gone
 * anyway.
 */
import { hasPrefix } from '../../common/keys.js'
import { MAX_TIMER } from '../../common/limits.js'
import { inPause } from '../../common/pauses.js'
import { microtask } from '../../common/timers.js'
import type { Removal } from '../../protocol/messages.js'
import { runSliced, STRIDE, type Work } from '../slices.js'
import { Deadlines } from './deadlines.js'
import { NONE } from './slots.js'
import type { Table } from './table.js'

/** A table with at least this many slots, of which half are vacant, is packed. */
const MIN_PACKED_EXTENT = 1 << 13

/**
 * A deletion by prefix or tag, or a purge. It takes effect at once, though its walk may take many slices.
 * Until the walk ends, every lookup calls `removeIfMatched`, so that nobody reads a matching entry, and
 * nothing is evicted, because the matching entries may be all the room that is needed. Entries written
 * after the deletion began are exempted.
 */
interface PendingDeletion {
  matches(slot: number): boolean
  readonly reason: 'delete' | 'expire'
  /** The slots that the walk has yet to visit. */
  readonly slots: Iterator<number>
  readonly exempted: Set<number>
  /** The count and the total size of the entries that it has removed so far. */
  count: number
  size: number
}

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
  readonly settings: { readonly ttlAutopurge: boolean }
  readonly overfull: boolean
  exceedsBounds(size: number, totalSize: number): boolean
  isStale(slot: number, now?: number): boolean
  remove(slot: number, reason: Removal): void
  publishFlags(): void
}

export class Sweeper {
  readonly #store: SweptStore
  #deletions: PendingDeletion[] = []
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

  /** Whether a deletion or a purge has taken effect, and has yet to reach all its entries. */
  get deleting(): boolean {
    return this.#deletions.length > 0
  }

  /** Like `deleting`, but a purge does not count: readers can see for themselves what has expired. */
  get hidesEntries(): boolean {
    return this.#deletions.some(({ reason }) => reason === 'delete')
  }

  /**
   * Passes `use` the totals as of this call. They leave out the entries that pending deletions have yet to
   * reach, which are known only when their walks end. A store over its bounds is trimmed first.
   */
  withTotals<T>(use: (totals: Totals) => T): T | Promise<T> {
    if (!this.deleting && !this.#store.overfull) return use(this.#presentTotals())
    const totals = this.#run(this.#settleTotals())
    return totals instanceof Promise ? totals.then(use) : use(totals)
  }

  /** Moves the oldest pending deletion on by one stride, and ends it if its walk is complete. */
  advanceDeletion(): void {
    const [deletion] = this.#deletions
    if (deletion) this.#advance(deletion)
  }

  /** Ends the pending deletions now, for a caller that cannot go on without knowing what they leave. */
  finishDeletions(): void {
    if (!this.deleting) return
    inPause(() => {
      while (this.deleting) this.advanceDeletion()
    })
  }

  /** Evicts until the store is within its bounds. */
  trim(): void | Promise<void> {
    if (this.#trim || !this.#store.overfull) return this.#trim
    const result = this.#run(this.#evict())
    // Record the job as a trim only if it has more to evict. It may have only packing left to do.
    if (this.#store.overfull) this.#trim = result!
    return result
  }

  /**
   * Trims in a microtask. A caller in the middle of a write uses this, because a trim may also pack the
   * table, which changes slot numbers.
   */
  trimSoon(): void {
    if (!this.#trim) microtask(() => void this.trim())
  }

  purgeStale(): boolean | Promise<boolean> {
    const { table } = this.#store
    if (!table.hasTTLs) return false
    const now = performance.now()
    const isStale = (slot: number): boolean => this.#store.isStale(slot, now)
    const count = this.#startDeletion(isStale, range(1, table.extent), 'expire')
    return typeof count === 'number' ? count > 0 : count.then((late) => late > 0)
  }

  deleteByPrefix(prefix: string): number | Promise<number> {
    const { table } = this.#store
    const matches = (slot: number): boolean => hasPrefix(table.key(slot), prefix)
    return this.#startDeletion(matches, range(1, table.extent))
  }

  deleteByTag(tag: string): number | Promise<number> {
    const { tags } = this.#store.table
    if (!tags) return 0
    return this.#startDeletion((slot) => tags.of(slot)?.includes(tag) ?? false, tags.slots(tag))
  }

  /** Removes the entry if a pending deletion matches it, and returns whether it did. */
  removeIfMatched(slot: number): boolean {
    for (let i = 0; i < this.#deletions.length; i++) {
      const deletion = this.#deletions[i]
      if (deletion.exempted.has(slot) || !deletion.matches(slot)) continue
      deletion.count++
      deletion.size += this.#store.table.sizeOf(slot)
      this.#store.remove(slot, deletion.reason)
      return true
    }
    return false
  }

  exempt(slot: number): void {
    for (let i = 0; i < this.#deletions.length; i++) this.#deletions[i].exempted.add(slot)
  }

  tableReplaced(): void {
    this.setAutopurge(this.#store.settings.ttlAutopurge)
  }

  setAutopurge(on: boolean): void {
    const { table } = this.#store
    if (!on) {
      table.deadlines = undefined
      clearTimeout(this.#timer)
      this.#timerAt = Infinity
    } else if (!table.deadlines) {
      table.deadlines = new Deadlines()
      if (table.hasTTLs) void this.#run(this.#index(table))
    }
  }

  /** Makes sure that the timer fires by the first deadline. */
  armAutopurge(): void {
    const time = this.#store.table.deadlines?.firstTime ?? Infinity
    if (time >= this.#timerAt) return
    clearTimeout(this.#timer)
    this.#timerAt = time
    const delay = Math.min(Math.max(time - performance.now(), 0) + 1, MAX_TIMER)
    this.#timer = setTimeout(() => void this.#run(this.#expire()), delay).unref()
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

  #run<T>(work: Work<T>): T | Promise<T> {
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
    const store = this.#store
    for (let count = 1; store.overfull; count++) {
      if (this.deleting) this.advanceDeletion()
      else store.remove(store.table.victim(), 'evict')
      if (this.deleting || count % STRIDE === 0) yield
    }
    this.#trim = undefined
  }

  #presentTotals(): Totals {
    const { size, totalSize } = this.#store.table
    return { size, calculatedSize: totalSize, deletes: 0, expirations: 0 }
  }

  *#settleTotals(): Work<Totals> {
    const totals = this.#presentTotals()
    const pending = this.#deletions.map((deletion) => [deletion, { ...deletion }] as const)
    for (const [deletion] of pending) yield* this.#finishDeletion(deletion)
    for (const [deletion, before] of pending) {
      const count = deletion.count - before.count
      totals.size -= count
      totals.calculatedSize -= deletion.size - before.size
      totals[deletion.reason === 'delete' ? 'deletes' : 'expirations'] += count
    }
    if (!this.#store.exceedsBounds(totals.size, totals.calculatedSize)) return totals
    yield* this.#evict()
    const { size, calculatedSize } = this.#presentTotals()
    return { ...totals, size, calculatedSize }
  }

  *#index(table: Table): Work<void> {
    yield* this.#walk(table, range(1, table.extent), (slot) => {
      if (table.ttl(slot) !== 0) table.setTime(slot, table.ttl(slot), table.start(slot))
    })
    this.armAutopurge()
  }

  *#expire(): Work<void> {
    const store = this.#store
    for (let count = 1; ; count++) {
      const slot = store.table.deadlines?.first ?? NONE
      if (slot === NONE || !store.isStale(slot)) break
      if (!this.removeIfMatched(slot)) store.remove(slot, 'expire')
      if (count % STRIDE === 0) yield
    }
    this.#timerAt = Infinity
    this.armAutopurge()
  }

  #startDeletion(
    matches: PendingDeletion['matches'],
    slots: Iterable<number>,
    reason: PendingDeletion['reason'] = 'delete',
  ): number | Promise<number> {
    const deletion: PendingDeletion = {
      matches,
      reason,
      slots: slots[Symbol.iterator](),
      exempted: new Set(),
      count: 0,
      size: 0,
    }
    this.#deletions.push(deletion)
    const result = this.#run(this.#finishDeletion(deletion))
    // Make clients read through the owner until the walk ends. They know nothing of the deletion, and
    // would still find the entries that the walk has not reached.
    this.#store.publishFlags()
    return result
  }

  /** Writes and other jobs advance the same walk, and may end it between two slices. */
  *#finishDeletion(deletion: PendingDeletion): Work<number> {
    while (this.#deletions.includes(deletion) && this.#advance(deletion)) yield
    return deletion.count
  }

  /** Visits one stride of the deletion's slots, and returns whether any may be left. */
  #advance(deletion: PendingDeletion): boolean {
    const { table } = this.#store
    for (let i = 0; i < STRIDE; i++) {
      const next = deletion.slots.next()
      if (next.done) {
        this.#deletions = this.#deletions.filter((other) => other !== deletion)
        this.#store.publishFlags()
        return false
      }
      if (table.isInUse(next.value)) this.removeIfMatched(next.value)
    }
    return true
  }

  *#walk(table: Table, slots: Iterable<number>, visit: (slot: number) => void): Work<void> {
    let count = 0
    for (const slot of slots) {
      if (table.isInUse(slot)) visit(slot)
      if (++count % STRIDE !== 0) continue
      yield
      if (this.#store.table !== table) return
    }
  }
}

function* range(from: number, to: number): Iterable<number> {
  for (let i = from; i < to; i++) yield i
}
