/**
 * The work that grows with a store's size: shrinking, purging, and deleting by prefix or tag. It runs in
 * slices, between which requests change the store. A job walks the slots by number, an order that no
 * request can disturb. It ends early if the table is replaced, because its entries have then gone
 * anyway.
 */
import { hasPrefix } from '../../common/keys.js'
import { MAX_TIMER } from '../../common/limits.js'
import { microtask } from '../../common/timers.js'
import type { Removal } from '../../protocol/messages.js'
import { runSliced, STRIDE, type Work } from '../slices.js'
import { Deadlines } from './deadlines.js'
import { NONE } from './slots.js'
import type { Table } from './table.js'

/** A table with at least this many slots, of which half are vacant, is packed. */
const MIN_PACKED_EXTENT = 1 << 13

/**
 * A deletion by prefix or tag. It takes effect at once, though its walk may take many slices. Until the
 * walk ends, every lookup calls `removeIfMatched`, so that nobody reads a matching entry. Entries
 * written after the deletion began are exempted.
 */
interface PendingDeletion {
  matches(slot: number): boolean
  readonly exempted: Set<number>
  count: number
}

/** What the sweeper needs from its store. */
interface SweptStore {
  readonly table: Table
  readonly settings: { readonly ttlAutopurge: boolean }
  readonly overfull: boolean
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

  /** Whether a deletion by prefix or tag has taken effect, and has yet to reach all its entries. */
  get deleting(): boolean {
    return this.#deletions.length > 0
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
    return this.#run(this.#purge(this.#store.table))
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
      this.#store.remove(slot, 'delete')
      return true
    }
    return false
  }

  exempt(slot: number): void {
    for (let i = 0; i < this.#deletions.length; i++) this.#deletions[i].exempted.add(slot)
  }

  tableReplaced(): void {
    this.#deletions = []
    this.#store.publishFlags()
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
      store.remove(store.table.oldest, 'evict')
      if (count % STRIDE === 0) yield
    }
    this.#trim = undefined
  }

  *#purge(table: Table): Work<boolean> {
    let found = false
    if (!table.hasTTLs) return found
    yield* this.#walk(table, range(1, table.extent), (slot, now) => {
      if (!this.#store.isStale(slot, now)) return
      this.#store.remove(slot, 'expire')
      found = true
    })
    return found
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
      store.remove(slot, 'expire')
      if (count % STRIDE === 0) yield
    }
    this.#timerAt = Infinity
    this.armAutopurge()
  }

  #startDeletion(
    matches: PendingDeletion['matches'],
    slots: Iterable<number>,
  ): number | Promise<number> {
    const deletion = { matches, exempted: new Set<number>(), count: 0 }
    this.#deletions.push(deletion)
    const result = this.#run(this.#finishDeletion(deletion, slots))
    // Make clients read through the owner until the walk ends. They know nothing of the deletion, and
    // would still find the entries that the walk has not reached.
    this.#store.publishFlags()
    return result
  }

  *#finishDeletion(deletion: PendingDeletion, slots: Iterable<number>): Work<number> {
    yield* this.#walk(this.#store.table, slots, (slot) => this.removeIfMatched(slot))
    this.#deletions = this.#deletions.filter((other) => other !== deletion)
    this.#store.publishFlags()
    return deletion.count
  }

  *#walk(
    table: Table,
    slots: Iterable<number>,
    visit: (slot: number, now: number) => void,
  ): Work<void> {
    let now = performance.now()
    let count = 0
    for (const slot of slots) {
      if (table.isInUse(slot)) visit(slot, now)
      if (++count % STRIDE !== 0) continue
      yield
      if (this.#store.table !== table) return
      now = performance.now()
    }
  }
}

function* range(from: number, to: number): Iterable<number> {
  for (let i = from; i < to; i++) yield i
}
