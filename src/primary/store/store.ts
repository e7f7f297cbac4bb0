/**
 * One namespace's cache: bounds, TTLs and counts over a Table. With LRU it behaves as lru-cache 11 does, and
 * the tests compare the two. Work that grows with the store is in sweeper.ts, deletions.ts and room.ts.
 */
import { CacheError, messageOf } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import { StoreFlag, StoreHeader, type StoreLocation } from '../../protocol/memory/layout.js'
import type {
  EntryDetail,
  Insertion,
  ReadParams,
  Removal,
  WriteOutcome,
  WriteParams,
} from '../../protocol/messages.js'
import { type Settings, withDefaults } from '../../protocol/settings.js'
import { entrySize, isPrimitive, roughSize, type Stored, toEncoded } from '../../protocol/entry.js'
import { MAX_SMALL_BYTES } from '../memory/arena.js'
import type { OwnerMemory } from '../memory/owner-memory.js'
import { finish, runSliced, type Work } from '../slices.js'
import { Deletions } from './deletions.js'
import { Room } from './room.js'
import { NONE } from './slots.js'
import { Sweeper } from './sweeper.js'
import { Table } from './table.js'

/** What a store needs from its namespace. */
export interface StoreContext {
  /** Whether a loader is running for the key. If so, a `get` leaves the key's expired entry in place. */
  isLoading(key: Key): boolean
  /**
   * Called when there is no memory for an entry of `needed` bytes, after `evicted` bytes have already
   * been evicted for it. Evicts more, from any store, and returns how many bytes. Throws if evicting
   * will not help.
   */
  evictForMemory(needed: number, evicted: number): number
}

/**
 * A hook that is called before a client's write changes keys, whether or not those keys exist.
 * Evictions, expiry and `touch` do not call it. The store calls its hooks itself, so that no handler can
 * forget to.
 */
export interface ChangeHook {
  beforeKeyChange(key: Key, how: 'replaced' | 'deleted'): void
  /** Without a prefix, all keys are about to be deleted. */
  beforePrefixDeletion(prefix: string | undefined): void
  beforeTagDeletion?(tag: string): void
}

/** Receives every write and removal, to pass them on to the clients that subscribe. */
export interface StoreListener {
  written(key: Key, value: Stored, outcome: Insertion, disposed: Stored | undefined): void
  removed(key: Key, value: Stored, reason: Removal): void
}

export const newCounts = (): Record<
  'hits' | 'misses' | 'sets' | 'deletes' | 'evictions' | 'expirations',
  number
> => ({ hits: 0, misses: 0, sets: 0, deletes: 0, evictions: 0, expirations: 0 })

const COUNT_OF = { evict: 'evictions', expire: 'expirations' } as const
const countOf = (reason: Removal): 'evictions' | 'expirations' | 'deletes' =>
  COUNT_OF[reason as keyof typeof COUNT_OF] ?? 'deletes'

export class Store {
  // A `clear` replaces these two.
  table!: Table
  deletions!: Deletions
  settings = withDefaults({})
  counts = newCounts()
  readonly hooks: ChangeHook[] = []
  listener: StoreListener | undefined
  readonly sweeper: Sweeper = new Sweeper(this)
  readonly room: Room = new Room(this, this.settings)

  readonly #context: StoreContext
  readonly #memory: OwnerMemory
  /** The index of the first word of this store's header in the owner's memory. */
  readonly #header: number
  #reportsSizes = false
  #closed = false

  constructor(memory: OwnerMemory, context: StoreContext) {
    this.#context = context
    this.#memory = memory
    this.#header = memory.seqlocks.allocateStore()
    this.#newTable()
  }

  /** What a client needs to read this store from the owner's memory. */
  get location(): StoreLocation {
    return [this.#header, this.#memory.seqlocks.read(this.#header, StoreHeader.id)]
  }

  /**
   * Invalidates the store's location. Each client then reads through the owner until it gets the new
   * one.
   */
  revokeLocation(): void {
    this.#memory.seqlocks.increment(this.#header, StoreHeader.id)
  }

  /** Tells readers which reads they must leave to the owner. */
  publishFlags(): void {
    // A sweeper job may end after the store has closed, when the header may belong to another store.
    if (this.#closed) return
    const { updateAgeOnGet, updateAgeOnHas } = this.settings
    const flags =
      (this.deletions.hidesEntries ? StoreFlag.deleting : 0) |
      (updateAgeOnGet ? StoreFlag.updateAgeOnGet : 0) |
      (updateAgeOnHas ? StoreFlag.updateAgeOnHas : 0)
    this.#memory.seqlocks.write(this.#header, StoreHeader.flags, flags)
  }

  publishChangeCount(count: number): void {
    this.#memory.header[this.#header + StoreHeader.changes] = count
  }

  /**
   * Applies the settings at once. If shrinking the store takes more slices, returns a promise of its
   * end.
   */
  configure(explicit: Partial<Settings>): void | Promise<void> {
    const settings = withDefaults(explicit)
    if (settings.policy !== this.settings.policy) this.table.setPolicy(settings.policy)
    this.settings = settings
    this.room.configure(settings)
    this.#reportsSizes = Boolean(explicit.maxSize || explicit.maxEntrySize)
    this.publishFlags()
    this.sweeper.setAutopurge(settings.ttlAutopurge)
    return this.sweeper.trim()
  }

  /** The key's slot, even if its entry has expired, or NONE. */
  find(key: Key): number {
    const slot = this.table.find(key)
    return slot !== NONE && this.removeIfDeleted(slot) ? NONE : slot
  }

  /** Removes the entry if a pending deletion matches it, and returns whether it did. */
  removeIfDeleted(slot: number): boolean {
    return this.deletions.removeIfDeleted(slot)
  }

  /** The key's slot, or NONE if the key is absent or has expired. */
  findFresh(key: Key): number {
    const slot = this.find(key)
    return slot !== NONE && this.isStale(slot) ? NONE : slot
  }

  isStale(slot: number, now?: number): boolean {
    return this.table.isStale(slot, now)
  }

  remainingTTL(slot: number): number {
    if (slot === NONE) return 0
    const ttl = this.table.ttl(slot)
    return ttl === 0 ? Infinity : ttl - (performance.now() - this.table.start(slot))
  }

  /** The entry's TTL, age, size and tags, without its value. */
  detail(slot: number): EntryDetail {
    const { table } = this
    const ttl = table.ttl(slot)
    return {
      ttl: table.hasTTLs || this.settings.ttl ? ttl : undefined,
      age: ttl === 0 ? 0 : performance.now() - table.start(slot),
      size: this.#reportsSizes ? table.sizeOf(slot) : undefined,
      tags: table.tagsOf(slot),
    }
  }

  get(key: Key, params?: ReadParams): Stored | undefined {
    const slot = this.find(key)
    if (slot !== NONE && !this.isStale(slot)) {
      this.hit(slot, params)
      return this.table.value(slot)
    }

    const { settings } = this
    const allowStale = params?.allowStale ?? settings.allowStale
    const value = allowStale ? this.table.value(slot) : undefined
    const keep = params?.noDeleteOnStaleGet ?? settings.noDeleteOnStaleGet
    if (slot !== NONE && !keep && !this.#context.isLoading(key)) this.remove(slot, 'expire')
    if (value === undefined) this.counts.misses++
    else this.counts.hits++
    return value
  }

  /** Counts a read of an entry that is known to be fresh. */
  hit(slot: number, params?: ReadParams): void {
    this.counts.hits++
    this.table.use(slot)
    if (params?.updateAgeOnGet ?? this.settings.updateAgeOnGet) this.#restart(slot)
  }

  peek(key: Key, params?: ReadParams): Stored | undefined {
    const allowStale = params?.allowStale ?? this.settings.allowStale
    return this.table.value(allowStale ? this.find(key) : this.findFresh(key))
  }

  has(key: Key, params?: ReadParams): boolean {
    const slot = this.findFresh(key)
    if (slot === NONE) return false
    if (params?.updateAgeOnHas ?? this.settings.updateAgeOnHas) this.#restart(slot)
    return true
  }

  set(key: Key, value: Stored, params?: WriteParams): WriteOutcome {
    for (const hook of this.hooks) hook.beforeKeyChange(key, 'replaced')
    const size = params?.size ?? this.measure(key, value)
    if (size > this.room.maxEntrySize) {
      // The new value is too large to store, but it still makes the old value out of date.
      this.delete(key, 'set')
      return 'miss'
    }
    if (roughSize(value) > MAX_SMALL_BYTES) finish(this.room.beforeWrite(key, size))
    for (let evicted = 0; ;) {
      const outcome = this.#put(key, value, size, params)
      if (outcome !== undefined) return outcome
      const needed = entrySize(key, typeof value === 'object' ? '' : value)
      evicted += this.#context.evictForMemory(needed, evicted)
    }
  }

  /** Does in steps most of the work that `set` would do at once for a large entry. */
  *prepareFor(key: Key, value: Stored, params?: WriteParams): Work<void> {
    const size = params?.size ?? this.measure(key, value)
    if (size > this.room.maxEntrySize) return
    yield* this.room.beforeWrite(key, size)
    yield* this.#memory.arena.prepareFor(roughSize(value))
  }

  touch(key: Key, ttl?: number): boolean {
    const slot = this.findFresh(key)
    if (slot === NONE) return false
    this.#restart(slot, ttl)
    this.table.use(slot)
    return true
  }

  delete(key: Key, reason: Removal = 'delete'): boolean {
    for (const hook of this.hooks) hook.beforeKeyChange(key, 'deleted')
    const slot = this.find(key)
    if (slot !== NONE) this.remove(slot, reason)
    return slot !== NONE
  }

  deleteByPrefix(prefix: string): number | Promise<number> {
    for (const hook of this.hooks) hook.beforePrefixDeletion(prefix)
    return this.deletions.byPrefix(prefix)
  }

  deleteByTag(tag: string): number | Promise<number> {
    for (const hook of this.hooks) hook.beforeTagDeletion?.(tag)
    return this.deletions.byTag(tag)
  }

  purgeStale(): boolean | Promise<boolean> {
    const count = this.table.hasTTLs ? this.deletions.purge() : 0
    return typeof count === 'number' ? count > 0 : count.then((late) => late > 0)
  }

  /** Removes the policy's next victim other than `spared`. The store must not be empty. */
  evict(spared?: number): void {
    const slot = this.table.victim(spared)
    if (!this.removeIfDeleted(slot)) this.remove(slot, 'evict')
  }

  /** Removes an entry without calling the hooks. A client's deletion goes through `delete`. */
  remove(slot: number, reason: Removal): void {
    const { table, counts } = this
    this.listener?.removed(table.key(slot), table.value(slot)!, reason)
    table.remove(slot)
    this.sweeper.packIfSparse()
    counts[countOf(reason)]++
  }

  /**
   * Swaps in an empty table. With `disposes`, the listener is sent each of the old entries, and a promise,
   * if one is returned, resolves after the last.
   */
  clear(disposes = false): void | Promise<void> {
    for (const hook of this.hooks) hook.beforePrefixDeletion(undefined)
    const { table, deletions, counts } = this
    const { seqlocks, arena } = this.#memory
    seqlocks.begin()
    // A clear changes no stripe, so only the new epoch tells readers that their near copies are invalid.
    seqlocks.increment(this.#header, StoreHeader.epoch)
    table.withdraw()
    deletions.retire()
    this.#newTable()
    this.table.setPolicy(this.settings.policy)
    this.publishFlags()
    seqlocks.end()
    this.sweeper.setAutopurge(this.settings.ttlAutopurge)
    if (!disposes && !deletions.isPending) return arena.freeLater(table.free())

    // Pending deletions still owe their callers a count, and the listener their entries.
    const visit = (slot: number): void => {
      const reason = deletions.claim(slot)
      if (reason) counts[countOf(reason)]++
      if (reason || disposes)
        this.listener?.removed(table.key(slot), table.value(slot)!, reason ?? 'clear')
    }
    const work = (function* () {
      yield* table.free(visit)
      deletions.endAll()
    })()
    // The arena advances the same work when a write needs the memory sooner.
    arena.freeLater(work)
    const freeing = runSliced(work)
    return disposes ? freeing : undefined
  }

  /** Gives up the store's memory. It must be empty, and cannot be used again. */
  close(): void {
    this.#closed = true
    this.sweeper.setAutopurge(false)
    this.table.withdraw()
    this.deletions.retire()
    this.deletions.endAll()
    this.#memory.arena.freeLater(this.table.free())
    this.#memory.seqlocks.releaseStore(this.#header)
  }

  #newTable(): void {
    this.table = new Table(this.#memory, this.#header)
    this.deletions = new Deletions(this.table, {
      remove: (slot, reason) => this.remove(slot, reason),
      run: (work) => this.sweeper.run(work),
      publishFlags: () => this.publishFlags(),
    })
  }

  /** Stores the entry. Returns undefined, with nothing changed, if there is no memory for it. */
  #put(
    key: Key,
    value: Stored,
    size: number,
    params: WriteParams | undefined,
  ): Insertion | undefined {
    const { table, listener } = this
    const found = this.find(key)
    // Reading the old value copies it. So it is read only for a listener, or if the new value could be
    // the same as the old (see `isSame`).
    const needsOld = listener !== undefined || typeof value !== 'string' || isPrimitive(value)
    const old = needsOld ? table.value(found) : undefined
    const keepsTime = found !== NONE && (params?.noUpdateTTL ?? this.settings.noUpdateTTL)
    const ttl = keepsTime ? table.ttl(found) : finite(params?.ttl ?? this.settings.ttl)
    const start = keepsTime ? table.start(found) : ttl && performance.now() - (params?.age ?? 0)
    const { size: count, totalSize, bytes } = table
    const slot =
      found !== NONE && roughSize(value) > MAX_SMALL_BYTES && !this.room.canSpare(size)
        ? this.#replaceLarge(found, key, value, size, ttl, start, params?.tags)
        : table.put(found, key, value, size, ttl, start, params?.tags)
    if (slot === NONE) return undefined

    if (table.deadlines) this.sweeper.armAutopurge()
    this.deletions.exempt(slot)
    this.counts.sets++
    this.room.afterWrite(slot, count, totalSize, bytes)

    const outcome = found === NONE ? 'add' : isSame(old, value) ? 'update' : 'replace'
    const disposed = outcome === 'replace' && !params?.noDisposeOnSet ? old : undefined
    listener?.written(key, value, outcome, disposed)
    return outcome
  }

  /** Frees the old value first, because the store has no room for both. If there is then no memory, the key goes. */
  #replaceLarge(...args: Parameters<Table['put']>): number {
    const [slot, key] = args
    const { seqlocks } = this.#memory
    // The key stays locked, so that no reader sees the placeholder.
    seqlocks.begin()
    let result = NONE
    try {
      this.table.put(slot, key, 0, this.table.sizeOf(slot), 0, 0)
      return (result = this.table.put(...args))
    } finally {
      if (result === NONE) this.table.remove(slot)
      seqlocks.end()
    }
  }

  #restart(slot: number, ttl = this.table.ttl(slot)): void {
    if (ttl === 0 && this.table.ttl(slot) === 0) return
    this.table.setTime(slot, finite(ttl), performance.now())
    if (this.table.deadlines) this.sweeper.armAutopurge()
  }

  measure(key: Key, value: Stored): number {
    if (typeof value !== 'object') return entrySize(key, value)
    // Measuring a value kept by reference means encoding it, which `clone: false` is meant to avoid. So
    // it is measured only if a size bound applies.
    if (this.room.maxEntrySize === Infinity) return entrySize(key, '')
    try {
      return entrySize(key, toEncoded(value))
    } catch (cause) {
      const message = `${messageOf(cause)} To keep it by reference, give its size, or bound the namespace by max alone.`
      throw new CacheError('ERR_CACHE_INVALID_VALUE', message, { cause })
    }
  }
}

/** Converts a TTL of Infinity to 0, which in a table means that the entry never expires. */
const finite = (ttl: number): number => (ttl === Infinity ? 0 : ttl)

/** Whether the two values would be `===` once decoded. Two encoded copies of an object are not. */
function isSame(a: Stored | undefined, b: Stored): boolean {
  if (typeof a === 'object' && typeof b === 'object') return a.value === b.value
  return a === b && (typeof a !== 'string' || isPrimitive(a))
}
