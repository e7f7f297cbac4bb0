/**
 * One namespace's LRU cache: bounds, TTLs and counts over a Table. It behaves as lru-cache 11 does,
 * which the tests hold it to. Everything here takes constant time; what does not is in sweeper.ts.
 */
import { isPrimitive } from '../protocol/codec.js'
import { entrySize, type Key, type Stored, toEncoded } from '../protocol/entry.js'
import { CacheError, messageOf } from '../protocol/errors.js'
import type {
  EntryDetail,
  Insertion,
  ReadRules,
  Removal,
  WriteOutcome,
  WriteRules,
} from '../protocol/messages.js'
import { type Settings, withDefaults } from '../protocol/settings.js'
import { Sweeper } from './sweeper.js'
import { NONE, Table } from './table.js'

/** The most evictions that one write does itself. The sweeper does the rest. */
const EVICTIONS_PER_WRITE = 4096

/** Is told of changes as they happen, and must not change the store. */
export interface StoreObserver {
  /** An entry that was marked `copied` has changed or gone. */
  copyOutdated(key: Key): void
  /** Any entry may have changed or gone. */
  allOutdated(): void
  /** Work that no request is waiting on has just changed the store. */
  commit(): void
  /** Whether a loader is at work on the key. Its expired value is then kept for it. */
  isLoading(key: Key): boolean
}

/** Hears of every write and removal, for the clients that listen. */
export interface StoreListener {
  written(key: Key, value: Stored, outcome: Insertion, disposed: Stored | undefined): void
  removed(key: Key, value: Stored, reason: Removal): void
}

export const newCounts = (): Record<
  'hits' | 'misses' | 'sets' | 'deletes' | 'evictions' | 'expirations',
  number
> => ({ hits: 0, misses: 0, sets: 0, deletes: 0, evictions: 0, expirations: 0 })

export class Store {
  table = new Table()
  settings = withDefaults({})
  counts = newCounts()
  listener: StoreListener | undefined
  readonly sweeper: Sweeper = new Sweeper(this)

  #max = Infinity
  #maxSize = this.settings.maxSize
  #maxEntrySize = this.#maxSize
  #reportsSizes = false

  constructor(readonly observer: StoreObserver) {}

  /** The settings apply at once. If the store must shrink, the promise tells when it has. */
  configure(explicit: Partial<Settings>): void | Promise<void> {
    const settings = (this.settings = withDefaults(explicit))
    this.#max = settings.max || Infinity
    this.#maxSize = settings.maxSize || Infinity
    this.#maxEntrySize = Math.min(settings.maxEntrySize || Infinity, this.#maxSize)
    this.#reportsSizes = Boolean(explicit.maxSize || explicit.maxEntrySize)
    this.observer.allOutdated()
    this.sweeper.setAutopurge(settings.ttlAutopurge)
    return this.sweeper.trim()
  }

  get overfull(): boolean {
    return this.table.size > this.#max || this.table.totalSize > this.#maxSize
  }

  /** The key's slot, expired or not. */
  find(key: Key): number {
    const slot = this.table.find(key)
    return slot !== NONE && this.sweeper.reap(slot) ? NONE : slot
  }

  /** The key's slot, unless it has expired. */
  findFresh(key: Key): number {
    const slot = this.find(key)
    return slot !== NONE && this.isStale(slot) ? NONE : slot
  }

  isStale(slot: number, now?: number): boolean {
    const ttl = this.table.ttl(slot)
    return ttl !== 0 && (now ?? performance.now()) - this.table.start(slot) > ttl
  }

  remainingTTL(slot: number): number {
    if (slot === NONE) return 0
    const ttl = this.table.ttl(slot)
    return ttl === 0 ? Infinity : ttl - (performance.now() - this.table.start(slot))
  }

  detail(slot: number): EntryDetail {
    const { table } = this
    const ttl = table.ttl(slot)
    return {
      value: table.values[slot],
      ttl: table.times || this.settings.ttl ? ttl : undefined,
      age: ttl === 0 ? 0 : performance.now() - table.start(slot),
      size: this.#reportsSizes ? table.sizes[slot] : undefined,
      tags: table.tags?.of(slot),
    }
  }

  get(key: Key, rules?: ReadRules): Stored | undefined {
    const slot = this.find(key)
    if (slot !== NONE && !this.isStale(slot)) return this.hit(slot, rules)

    const { settings } = this
    const allowStale = rules?.allowStale ?? settings.allowStale
    const value = allowStale ? this.table.values[slot] : undefined
    const keep = rules?.noDeleteOnStaleGet ?? settings.noDeleteOnStaleGet
    if (slot !== NONE && !keep && !this.observer.isLoading(key)) this.remove(slot, 'expire')
    if (value === undefined) this.counts.misses++
    else this.counts.hits++
    return value
  }

  /** Reads an entry that is known to be fresh. */
  hit(slot: number, rules?: ReadRules): Stored {
    this.counts.hits++
    this.table.use(slot)
    if (rules?.updateAgeOnGet ?? this.settings.updateAgeOnGet) this.#restart(slot)
    return this.table.values[slot]!
  }

  peek(key: Key, rules?: ReadRules): Stored | undefined {
    const allowStale = rules?.allowStale ?? this.settings.allowStale
    return this.table.values[allowStale ? this.find(key) : this.findFresh(key)]
  }

  has(key: Key, rules?: ReadRules): boolean {
    const slot = this.findFresh(key)
    if (slot === NONE) return false
    if (rules?.updateAgeOnHas ?? this.settings.updateAgeOnHas) this.#restart(slot)
    return true
  }

  set(key: Key, value: Stored, rules?: WriteRules): WriteOutcome {
    const size = rules?.size ?? this.measure(key, value)
    let slot = this.find(key)
    if (size > this.#maxEntrySize) {
      // The writer has a newer value than the one here, which therefore must not stay.
      if (slot !== NONE) this.remove(slot, 'set')
      return 'miss'
    }

    const { table } = this
    const old = table.values[slot]
    if (slot === NONE) {
      slot = table.add(key, value, size)
    } else {
      this.#outdate(slot)
      table.replace(slot, value, size)
    }
    if (old === undefined || !(rules?.noUpdateTTL ?? this.settings.noUpdateTTL)) {
      this.#setTTL(slot, rules?.ttl ?? this.settings.ttl, rules?.age ?? 0)
    }
    table.setTags(slot, rules?.tags)
    this.sweeper.spare(slot)
    this.counts.sets++
    if (this.overfull) this.#makeRoom()

    const outcome = old === undefined ? 'add' : isSame(old, value) ? 'update' : 'replace'
    const disposed = outcome === 'replace' && !rules?.noDisposeOnSet ? old : undefined
    this.listener?.written(key, value, outcome, disposed)
    return outcome
  }

  touch(key: Key, ttl?: number): boolean {
    const slot = this.findFresh(key)
    if (slot === NONE) return false
    this.#outdate(slot)
    this.#setTTL(slot, ttl ?? this.table.ttl(slot), 0)
    this.table.use(slot)
    return true
  }

  delete(key: Key, reason: Removal = 'delete'): boolean {
    const slot = this.find(key)
    if (slot !== NONE) this.remove(slot, reason)
    return slot !== NONE
  }

  remove(slot: number, reason: Removal): void {
    const { table, counts } = this
    this.#outdate(slot)
    this.listener?.removed(table.keys[slot]!, table.values[slot]!, reason)
    table.remove(slot)
    if (reason === 'evict') counts.evictions++
    else if (reason === 'expire') counts.expirations++
    else counts.deletes++
  }

  /** Takes no time, whatever the size: the old table is returned, for the garbage collector. */
  clear(): Table {
    const old = this.table
    this.replaceTable(new Table())
    return old
  }

  replaceTable(table: Table): void {
    this.table = table
    this.observer.allOutdated()
    this.sweeper.tableReplaced()
  }

  #makeRoom(): void {
    // While a shrink is under way the store is far over its bound, and every write would do the most.
    let left = this.sweeper.trimming ? 2 : EVICTIONS_PER_WRITE
    while (this.overfull && left-- > 0) this.remove(this.table.oldest, 'evict')
    if (this.overfull) this.sweeper.trimSoon()
  }

  /** A near copy needs no word of this: it only expires sooner than the entry. */
  #restart(slot: number): void {
    this.#setTTL(slot, this.table.ttl(slot), 0)
  }

  #setTTL(slot: number, ttl: number, age: number): void {
    if (ttl === 0 || ttl === Infinity) return this.table.setTime(slot, 0, 0)
    this.table.setTime(slot, ttl, performance.now() - age)
    if (this.table.deadlines) this.sweeper.armAutopurge()
  }

  #outdate(slot: number): void {
    if (this.table.copied[slot] === 0) return
    this.table.copied[slot] = 0
    this.observer.copyOutdated(this.table.keys[slot]!)
  }

  measure(key: Key, value: Stored): number {
    if (typeof value !== 'object') return entrySize(key, value)
    // Measuring a held value means encoding it, which is what `clone: false` is there to avoid.
    if (this.#maxEntrySize === Infinity) return entrySize(key, '')
    try {
      return entrySize(key, toEncoded(value))
    } catch (cause) {
      const message = `${messageOf(cause)} To keep it by reference, give its size, or bound the namespace by max alone.`
      throw new CacheError('ERR_CACHE_INVALID_VALUE', message, { cause })
    }
  }
}

/** As `===` would find the values that the two stand for. Two copies of an object are not the same. */
function isSame(a: Stored, b: Stored): boolean {
  if (typeof a === 'object' && typeof b === 'object') return a.value === b.value
  return a === b && (typeof a !== 'string' || isPrimitive(a))
}
