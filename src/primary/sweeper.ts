/**
 * A store's work that grows with its size: shrinking, purging, and deleting by a rule. It runs in
 * slices, between which requests change the store. A job walks slots by number, which no request
 * can disturb, and ends early if the table was replaced, since its entries have then gone anyway.
 */
import { hasPrefix } from '../protocol/entry.js'
import { MAX_TIMER } from '../protocol/limits.js'
import { microtask } from '../protocol/timers.js'
import { Deadlines } from './deadlines.js'
import { runSliced, STRIDE, type Work } from './slices.js'
import type { Store } from './store.js'
import { NONE, Table } from './table.js'

/** A table this large, with so few entries that moving them fits in a slice or two, is rebuilt. */
const SPARSE = { extent: 1 << 16, size: 1 << 13 }

/**
 * A deletion by rule takes effect at once, though its walk takes many slices: until then every
 * lookup asks `reap`, so that nobody reads a condemned entry, and entries written since are spared.
 */
interface Sentence {
  condemns(slot: number): boolean
  readonly spared: Set<number>
  count: number
}

export class Sweeper {
  readonly #store: Store
  #sentences: Sentence[] = []
  #jobs = 0
  #trim: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #timerAt = Infinity

  constructor(store: Store) {
    this.#store = store
  }

  get trimming(): boolean {
    return this.#trim !== undefined
  }

  /** Evicts until the store is within its bounds. */
  trim(): void | Promise<void> {
    if (this.#trim || !this.#store.overfull) return this.#trim
    const result = this.#run(this.#evict())
    if (result) this.#trim = result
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
    const condemns = (slot: number): boolean => hasPrefix(table.keys[slot], prefix)
    return this.#sentence(condemns, range(1, table.extent))
  }

  deleteByTag(tag: string): number | Promise<number> {
    const { tags } = this.#store.table
    if (!tags) return 0
    return this.#sentence((slot) => tags.of(slot)?.includes(tag) ?? false, tags.slots(tag))
  }

  /** Removes the entry if a deletion under way is meant for it. */
  reap(slot: number): boolean {
    for (let i = 0; i < this.#sentences.length; i++) {
      const sentence = this.#sentences[i]
      if (sentence.spared.has(slot) || !sentence.condemns(slot)) continue
      sentence.count++
      this.#store.remove(slot, 'delete')
      return true
    }
    return false
  }

  spare(slot: number): void {
    for (let i = 0; i < this.#sentences.length; i++) this.#sentences[i].spared.add(slot)
  }

  tableReplaced(): void {
    this.#sentences = []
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
      if (table.times) void this.#run(this.#index(table))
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

  #run<T>(work: Work<T>): T | Promise<T> {
    return runSliced(this.#counted(work), () => this.#store.observer.commit())
  }

  *#counted<T>(work: Work<T>): Work<T> {
    this.#jobs++
    try {
      return yield* work
    } finally {
      if (--this.#jobs === 0) this.#compact()
    }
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
    if (!table.times) return found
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

  #sentence(condemns: Sentence['condemns'], slots: Iterable<number>): number | Promise<number> {
    const sentence = { condemns, spared: new Set<number>(), count: 0 }
    this.#sentences.push(sentence)
    const result = this.#run(this.#carryOut(sentence, slots))
    // Near copies of entries that the walk has not reached would outlive reads that found them gone.
    if (typeof result !== 'number') this.#store.observer.allOutdated()
    return result
  }

  *#carryOut(sentence: Sentence, slots: Iterable<number>): Work<number> {
    yield* this.#walk(this.#store.table, slots, (slot) => this.reap(slot))
    this.#sentences = this.#sentences.filter((other) => other !== sentence)
    return sentence.count
  }

  *#walk(
    table: Table,
    slots: Iterable<number>,
    visit: (slot: number, now: number) => void,
  ): Work<void> {
    let now = performance.now()
    let count = 0
    for (const slot of slots) {
      if (table.values[slot] !== undefined) visit(slot, now)
      if (++count % STRIDE !== 0) continue
      yield
      if (this.#store.table !== table) return
      now = performance.now()
    }
  }

  /** Gives back the memory of a table that has all but emptied. Slots change, so none may be held. */
  #compact(): void {
    const old = this.#store.table
    if (old.extent < SPARSE.extent || old.size > SPARSE.size || old.tombstones.length > 0) return
    const table = new Table()
    if (old.deadlines) table.deadlines = new Deadlines()
    for (let from = old.oldest; from !== NONE; from = old.newer[from]) {
      const slot = table.add(old.keys[from]!, old.values[from]!, old.sizes[from])
      if (old.ttl(from) !== 0) table.setTime(slot, old.ttl(from), old.start(from))
      table.setTags(slot, old.tags?.of(from))
    }
    this.#store.replaceTable(table)
  }
}

function* range(from: number, to: number): Iterable<number> {
  for (let i = from; i < to; i++) yield i
}
