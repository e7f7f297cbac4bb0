/**
 * The entries of one store, with no bounds. An entry is known by its slot.
 *
 * Its key, value, TTL and tags are in a record in the owner's memory, where clients read them. Whatever
 * changes a record, or frees it for other use, first locks the key's stripe. The rest stays with the
 * owner: the order of use, sizes that were given, and keys and values that are kept by reference.
 */
import { isSendableKey, type Key } from '../../common/keys.js'
import { ENTRY_OVERHEAD } from '../../common/limits.js'
import {
  Block,
  hashKey,
  hashLatin1,
  NO_ADDRESS,
  type Segment,
  segmentOf,
  StoreHeader,
  unitsFor,
  wordOf,
} from '../../protocol/memory/layout.js'
import * as record from '../../protocol/memory/record.js'
import { Form, RecordWord } from '../../protocol/memory/record.js'
import type { Settings } from '../../protocol/settings.js'
import type { ByReference, Stored } from '../../protocol/entry.js'
import type { Arena, BlockUser } from '../memory/arena.js'
import type { Seqlocks } from '../memory/seqlocks.js'
import { STRIDE, type Work } from '../slices.js'
import { Column } from './column.js'
import type { Deadlines } from './deadlines.js'
import { HashIndex } from './hash-index.js'
import { Lru } from './policies/lru.js'
import type { Policy } from './policies/policy.js'
import { S3Fifo } from './policies/s3-fifo.js'
import { CHUNK_SLOTS, NONE, Slots } from './slots.js'
import { type PackedTags, TagIndex } from './tag-index.js'

/** What an entry takes outside its record. */
const OUTSIDE_BYTES = ENTRY_OVERHEAD - record.HEAD_BYTES
/** The most that a chunk of slots takes, with its part of every column. */
const CHUNK_BYTES = 56 * CHUNK_SLOTS

/** What an entry has besides its key and value. */
export interface Attributes {
  size: number
  /** 0 for an entry that never expires. */
  ttl: number
  /** When the TTL began, on this process's clock. */
  start: number
  tags: readonly string[] | undefined
}

export class Table implements BlockUser {
  size = 0
  totalSize = 0
  /** Roughly the bytes of memory that the entries take, whatever sizes they were given. */
  bytes = 0
  /** Whether any entry has ever had a TTL. */
  hasTTLs = false
  /** It exists once any entry has had a tag. */
  tags: TagIndex | undefined
  /** Hears of every write, removal and change of a TTL. */
  watcher: { changed(key: Key): void } | undefined
  /** The heap of expiry times. It exists only while `ttlAutopurge` is on. */
  deadlines: Deadlines | undefined
  /** For each open cursor, the slots freed since it opened. */
  readonly freedSlots: Uint8Array[] = []
  readonly slots = new Slots()

  readonly #arena: Arena
  readonly #seqlocks: Seqlocks
  readonly #seed: number
  readonly #userId: number
  #policy: Policy = new Lru(this.slots)
  /** Undefined once the table has been withdrawn. */
  #index: HashIndex | undefined
  /** The sizes that writers gave, by slot. It has 0 where the size is the same as the record's own. */
  #givenSizes: Column | undefined
  readonly #references: Array<ByReference | undefined> = []
  /** The slots of object keys, in both directions. An object has no hash, so it is not in the index. */
  #objectKeys: { slots: Map<object, number>; keys: Map<number, object> } | undefined

  /** `store` is the first word of the store header. */
  constructor({ arena, seqlocks }: { arena: Arena; seqlocks: Seqlocks }, store: number) {
    this.#arena = arena
    this.#seqlocks = seqlocks
    this.#seed = seqlocks.read(store, StoreHeader.seed)
    this.#userId = arena.register(this)
    this.#index = new HashIndex(arena, seqlocks, store)
  }

  /** Starts a policy afresh. It takes the entries in their present order, as established ones. */
  setPolicy(name: Settings['policy']): void {
    this.#policy = name === 's3-fifo' ? new S3Fifo(this) : new Lru(this.slots)
  }

  /** The entry to evict, which the caller must remove, or NONE. See `Policy.victim`. */
  victim(spared = NONE): number {
    return this.size === 0 ? NONE : this.#policy.victim(spared)
  }

  get oldest(): number {
    return this.slots.newer(NONE)
  }

  /** One more than the highest slot that may be in use. */
  get extent(): number {
    return this.slots.extent
  }

  isInUse(slot: number): boolean {
    return slot < this.extent && this.slots.address(slot) !== NO_ADDRESS
  }

  find(key: Key): number {
    if (!isSendableKey(key)) return this.#objectKeys?.slots.get(key) ?? NONE
    return this.#slotAt(this.#index!.find(hashKey(this.#seed, key), key))
  }

  key(slot: number): Key {
    const address = this.slots.address(slot)
    const segment = this.#segmentAt(address)
    const isObject = record.keyForm(segment, wordOf(address)) === Form.reference
    return isObject ? this.#objectKeys!.keys.get(slot)! : record.readKey(segment, wordOf(address))
  }

  /** Undefined for NONE. */
  value(slot: number): Stored | undefined {
    if (slot === NONE) return undefined
    const address = this.slots.address(slot)
    const segment = this.#segmentAt(address)
    const at = wordOf(address)
    const form = record.valueForm(segment, at)
    if (form === Form.reference) return this.#references[slot]
    return record.readItem(
      segment.bytes,
      form,
      record.valueFrom(segment, at),
      record.valueTo(segment, at),
    )
  }

  /** Undefined for NONE, and for an entry without tags. */
  tagsOf(slot: number): string[] | undefined {
    return slot === NONE ? undefined : this.tags?.of(slot)
  }

  /** What the entry counts towards `maxSize`. */
  sizeOf(slot: number): number {
    return this.#givenSizes?.get(slot) || this.#recordSize(this.slots.address(slot))
  }

  /** The entry's TTL in milliseconds, or 0 if it has none. */
  ttl(slot: number): number {
    if (!this.hasTTLs) return 0
    const address = this.slots.address(slot)
    return record.ttlOf(this.#segmentAt(address), wordOf(address))
  }

  /** When the entry's TTL began. */
  start(slot: number): number {
    const address = this.slots.address(slot)
    return record.startOf(this.#segmentAt(address), wordOf(address))
  }

  isStale(slot: number, now?: number): boolean {
    const ttl = this.ttl(slot)
    return ttl !== 0 && (now ?? performance.now()) - this.start(slot) > ttl
  }

  /**
   * Writes the key's entry, which counts as a use. `slot` is the key's, or NONE for a key
   * that is not there. Returns the slot, or NONE, with nothing changed, if there is no memory.
   */
  put(
    slot: number,
    key: Key,
    value: Stored,
    size: number,
    ttl: number,
    start: number,
    tags?: readonly string[],
  ): number {
    const { extent } = this.slots
    const addsChunk = slot === NONE && extent % CHUNK_SLOTS === 0 && this.size === extent - 1
    if (addsChunk && !this.#arena.reserveBeside(CHUNK_BYTES)) return NONE
    const indexed = isSendableKey(key)
    const hash = slot !== NONE ? this.slots.hash(slot) : indexed ? hashKey(this.#seed, key) : 0
    let packed: PackedTags | undefined
    if (tags?.length) {
      packed = this.#tagIndex.prepare(tags)
      if (!packed) return NONE
    }
    const keyForm = record.formOf(key)
    const valueForm = record.formOf(value)
    const contentBytes = record.bytesInForm(key, keyForm) + record.bytesInForm(value, valueForm)
    const tagBytes = packed?.bytes ?? 0
    const bytes = record.HEAD_BYTES + tagBytes + contentBytes

    let address = this.slots.address(slot)
    const isInPlace = slot !== NONE && unitsFor(this.#blockBytes(address)) === unitsFor(bytes)
    if (!isInPlace) {
      if (slot === NONE) this.slots.reserve()
      if (slot === NONE && indexed && !this.#index!.reserve(hash)) return NONE
      address = this.#arena.allocate(bytes, this.#userId)
      if (address === NO_ADDRESS) return NONE
    }

    // Nothing that can throw comes between `begin` and `end`.
    this.#seqlocks.begin()
    this.#seqlocks.lockKey(hash)
    const segment = this.#segmentAt(address)
    const at = wordOf(address)
    if (slot === NONE) slot = this.#add(key, hash, address, size)
    else this.#replace(slot, address, size)
    if (!isInPlace || record.tagBytes(segment, at) !== tagBytes)
      record.writeKey(segment, at, key, keyForm, tagBytes)
    segment.words[at + RecordWord.slot] = slot
    record.writeValue(segment, at, value, valueForm)
    record.writeTime(segment, at, ttl, start)
    if (packed) this.tags!.link(slot, packed)
    this.#seqlocks.end()

    this.#count(slot, size, bytes, contentBytes)
    this.#setReference(slot, typeof value === 'object' ? value : undefined)
    this.#noteDeadline(slot, ttl, start)
    this.tags?.trim()
    this.watcher?.changed(key)
    return slot
  }

  /**
   * A fast way to fill a table that no client reads yet: it makes no string, and takes no lock. Returns the new
   * entry's slot, or NONE if the entry needs `put`, because its key may be there or memory is short.
   */
  addRaw(entry: record.RawEntry & Attributes): number {
    const { source, keyFrom, valueFrom, size, ttl, start } = entry
    const isTagged = entry.valueTo < entry.tagsTo
    const index = this.#index!
    const hash =
      entry.keyForm === Form.latin1
        ? hashLatin1(this.#seed, source.bytes, keyFrom, valueFrom)
        : hashKey(this.#seed, record.readItem(source.bytes, entry.keyForm, keyFrom, valueFrom))
    if (index.find(hash) !== NO_ADDRESS) return NONE
    const packed = isTagged ? this.#tagIndex.prepareRaw(entry) : undefined
    if ((isTagged && !packed) || !index.reserve(hash)) return NONE
    this.slots.reserve()
    const tagBytes = packed?.bytes ?? 0
    const bytes = record.HEAD_BYTES + tagBytes + entry.valueTo - keyFrom
    const address = this.#arena.allocate(bytes, this.#userId)
    if (address === NO_ADDRESS) return NONE

    const segment = this.#segmentAt(address)
    // Only an object key matters to `#add`.
    const slot = this.#add('', hash, address, size)
    segment.words[wordOf(address) + RecordWord.slot] = slot
    record.writeRaw(segment, wordOf(address), entry, tagBytes)
    record.writeTime(segment, wordOf(address), ttl, start)
    if (packed) this.tags!.link(slot, packed)
    this.#count(slot, size, bytes, entry.valueTo - keyFrom)
    this.#noteDeadline(slot, ttl, start)
    return slot
  }

  remove(slot: number): void {
    this.watcher?.changed(this.key(slot))
    const address = this.slots.address(slot)
    const hash = this.slots.hash(slot)
    this.size--
    this.#policy.removing(slot, this.#subtract(slot))
    this.#seqlocks.begin()
    this.#seqlocks.lockKey(hash)
    if (this.#isIndexed(address)) this.#index!.delete(hash, address)
    else this.#setObjectKey(slot, undefined)
    this.#arena.free(address)
    this.#seqlocks.end()

    this.slots.remove(slot)
    this.#setReference(slot, undefined)
    this.deadlines?.delete(slot)
    for (const freedSlots of this.freedSlots) if (slot < freedSlots.length) freedSlots[slot] = 1
    this.#index!.trim(hash)
    this.tags?.trim()
  }

  use(slot: number): void {
    this.#policy.used(slot)
  }

  /**
   * Like `use`, for a hit that a client reports. The entry may since have been removed or have moved to
   * another slot, so the slot is checked against the hash.
   */
  useReported(slot: number, hash: number): void {
    const isThere = slot > NONE && this.isInUse(slot) && this.slots.hash(slot) === hash
    if (!isThere) slot = this.#slotAt(this.#index!.find(hash))
    if (slot !== NONE) this.use(slot)
  }

  /** Sets the entry's TTL and the time at which it began. A `ttl` of 0 means no expiry. */
  setTime(slot: number, ttl: number, start: number): void {
    const address = this.slots.address(slot)
    this.#seqlocks.begin()
    this.#seqlocks.lockKey(this.slots.hash(slot))
    record.writeTime(this.#segmentAt(address), wordOf(address), ttl, start)
    this.#seqlocks.end()
    this.#noteDeadline(slot, ttl, start)
    this.watcher?.changed(this.key(slot))
  }

  /** Moves entries to the lowest slots, and frees the rest. Each step may change any slot number. */
  *pack(): Work<void> {
    this.slots.beginPacking()
    for (let count = 1; this.slots.packOne(this.#renumber); count++) if (count % STRIDE === 0) yield
    const { extent } = this
    this.#references.length = Math.min(this.#references.length, extent)
    for (const part of [this.#givenSizes, this.deadlines]) part?.truncate(extent)
  }

  /**
   * Drops the indexes, so that readers find the store empty. Only `free` may follow.
   */
  withdraw(): void {
    this.#index!.discard()
    this.#index = undefined
    this.tags?.discard()
  }

  /** Frees the records, oldest first. `visit` may read each entry before it goes. */
  *free(visit?: (slot: number) => void): Work<void> {
    let count = 0
    for (let slot = this.oldest; slot !== NONE; slot = this.slots.newer(slot)) {
      visit?.(slot)
      this.#arena.free(this.slots.address(slot))
      if (++count % STRIDE === 0) yield
    }
    this.#arena.unregister(this.#userId)
  }

  move(from: number, to: number): void {
    const slot = this.#slotAt(from)
    this.#seqlocks.begin()
    this.#seqlocks.lockKey(this.slots.hash(slot))
    this.#arena.copy(from, to)
    this.#repoint(slot, to, this.#isIndexed(to))
    this.#seqlocks.end()
  }

  #segmentAt(address: number): Segment {
    return this.#arena.segments[segmentOf(address)]!
  }

  #slotAt(address: number): number {
    return address === NO_ADDRESS
      ? NONE
      : this.#segmentAt(address).words[wordOf(address) + RecordWord.slot]
  }

  #isIndexed(address: number): boolean {
    return record.keyForm(this.#segmentAt(address), wordOf(address)) !== Form.reference
  }

  #blockBytes(address: number): number {
    return this.#segmentAt(address).words[wordOf(address) + Block.bytes]
  }

  /** The entry's size unless it was given one. Its tags do not count. */
  #recordSize(address: number): number {
    const tagBytes = record.tagBytes(this.#segmentAt(address), wordOf(address))
    return OUTSIDE_BYTES + this.#blockBytes(address) - tagBytes
  }

  get #tagIndex(): TagIndex {
    return (this.tags ??= new TagIndex(this.#arena, this.slots, this.#seed))
  }

  /** Adds the entry to the totals. `bytes` are those of its record, and `contentBytes` of its key and value. */
  #count(slot: number, size: number, bytes: number, contentBytes: number): void {
    this.totalSize += size
    this.bytes += OUTSIDE_BYTES + bytes
    if (size === ENTRY_OVERHEAD + contentBytes) this.#givenSizes?.set(slot, 0)
    else (this.#givenSizes ??= new Column()).set(slot, size)
  }

  /** Takes the entry out of the totals and of its tags' lists, and returns its size. */
  #subtract(slot: number): number {
    const size = this.sizeOf(slot)
    this.totalSize -= size
    this.bytes -= OUTSIDE_BYTES + this.#blockBytes(this.slots.address(slot))
    this.tags?.unlink(slot)
    return size
  }

  #add(key: Key, hash: number, address: number, size: number): number {
    const slot = this.slots.add(address, hash)
    if (isSendableKey(key)) this.#index!.add(hash, address)
    else this.#setObjectKey(slot, key)
    this.size++
    this.#policy.added(slot, size)
    return slot
  }

  /**
   * Prepares an entry for a new value: subtracts its old size, marks it as used, and points it at the
   * record at `address`.
   */
  #replace(slot: number, address: number, size: number): void {
    const old = this.slots.address(slot)
    this.#policy.resized(slot, size - this.#subtract(slot))
    this.use(slot)
    if (old === address) return
    this.#repoint(slot, address, this.#isIndexed(old))
    this.#arena.free(old)
  }

  #repoint(slot: number, address: number, isIndexed: boolean): void {
    const { slots } = this
    if (isIndexed) this.#index?.repoint(slots.hash(slot), slots.address(slot), address)
    slots.setAddress(slot, address)
  }

  #noteDeadline(slot: number, ttl: number, start: number): void {
    if (ttl === 0) return this.deadlines?.delete(slot)
    this.hasTTLs = true
    this.deadlines?.set(slot, start + ttl)
  }

  #setReference(slot: number, value: ByReference | undefined): void {
    if (value !== undefined || slot < this.#references.length) this.#references[slot] = value
  }

  #setObjectKey(slot: number, key: object | undefined): void {
    const { slots, keys } = (this.#objectKeys ??= {
      slots: new Map<object, number>(),
      keys: new Map<number, object>(),
    })
    if (key === undefined) {
      slots.delete(keys.get(slot)!)
      keys.delete(slot)
    } else {
      slots.set(key, slot)
      keys.set(slot, key)
    }
  }

  readonly #renumber = (from: number, to: number): void => {
    const address = this.slots.address(to)
    // This write needs no lock, because `useReported` accepts either the old slot number or the new.
    this.#segmentAt(address).words[wordOf(address) + RecordWord.slot] = to
    this.#givenSizes?.set(to, this.#givenSizes.get(from))
    this.#setReference(to, this.#references[from])
    this.#setReference(from, undefined)
    this.#policy.renumbered(from, to)
    this.deadlines?.renumber(from, to)
    this.tags?.renumber(from, to)
    const key = this.#objectKeys?.keys.get(from)
    if (key === undefined) return
    this.#setObjectKey(from, undefined)
    this.#setObjectKey(to, key)
  }
}
