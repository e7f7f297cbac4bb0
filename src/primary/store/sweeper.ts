/**
 * A store's work that grows with its size: shrinking, purging, and deleting by a rule. It runs in
 * slices, between which requests change the store. A job walks slots by number, which no request
 * can disturb, and ends early if the table was replaced, since its entries have then gone anyway.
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
 * A deletion by rule takes effect at once, though its walk takes many slices: until then every
 * lookup asks `removeIfMatched`, so that nobody reads a condemned entry, and entries written since are exempted.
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
  /** Jobs that go by slot numbers, which packing would change. */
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

  /** Whether a deletion by rule has taken effect, and has yet to reach all its entries. */
  get deleting(): boolean {
    return this.#deletions.length > 0
  }

  /** Evicts until the store is within its bounds. */
  trim(): void | Promise<void> {
    if (this.#trim || !this.#store.overfull) return this.#trim
    const result = this.#run(this.#evict())
    // The job may have only packing left to do.
    if (this.#store.overfull) this.#trim = result!
    return result
  }

  /** For a caller in the middle of a write, under whom the table must not be replaced. */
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

  /** Removes the entry if a deletion under way is meant for it. */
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

  /** For after single removals. Their caller may hold slots, so the work starts later. */
  packIfSparse(): void {
    if (this.#packing || !this.#canPack) return
    this.#packing = true
    microtask(() => void runSliced(this.#pack()))
  }

  get #canPack(): boolean {
    const { extent, size } = this.#store.table
    return extent >= MIN_PACKED_EXTENT && size < extent / 2 && !this.#slotsAreHeld
  }

  get #slotsAreHeld(): boolean {
    return this.#jobs > 0 || this.#store.table.tombstones.length > 0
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

  /** Gives back the slots of entries that have gone. It makes way for any job or cursor that starts. */
  *#pack(): Work<void> {
    const { table } = this.#store
    this.#packing = true
    if (this.#canPack) {
      const packing = table.pack()
      while (this.#store.table === table && !this.#slotsAreHeld && !packing.next().done) yield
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
    // Readers know nothing of the rule, and would still find the entries that the walk has not reached.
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
