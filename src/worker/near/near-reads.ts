/**
 * One namespace's near reads: those that this process answers itself, from the owner's memory or from
 * a near copy. Each method answers at once, or returns ASK if the request must go to the owner.
 */
import { isSendableKey, type Key } from '../../common/keys.js'
import type { ReadCounter } from '../../protocol/direct.js'
import { type ReadableMemory, StoreFlag, type StoreLocation } from '../../protocol/memory/layout.js'
import type { ReadParams } from '../../protocol/messages.js'
import type { Encoded } from '../../protocol/entry.js'
import { CHANGED } from '../../values/codec.js'
import { type EntryVersion, Lookup, StoreReader } from '../memory/store-reader.js'
import type { Decoding } from './copy.js'
import { NearCopies } from './near-copies.js'

/**
 * Returned when a read must go to the owner. It is a registered symbol, because the ESM build's
 * layers may read through the CommonJS build's client.
 */
export const ASK = Symbol.for('hivecache.ask')

/** The cache instance that reads. */
export interface NearCaller extends Decoding {
  countNearHit(): void
}

/** This process's writes that a read must not overtake. */
export interface EarlierWrites {
  concern(key: Key): boolean
}

type Kind = 'get' | 'peek' | 'fetch'

export class NearReads {
  readonly copies = new NearCopies()

  readonly #counter: ReadCounter
  readonly #earlier: EarlierWrites | undefined
  #reader: StoreReader | undefined

  constructor(counter: ReadCounter, earlier?: EarlierWrites) {
    this.#counter = counter
    this.#earlier = earlier
  }

  /**
   * Sets the memory and the store to read from. If either is undefined, every read goes to the owner.
   */
  readFrom(memory: ReadableMemory | undefined, location: StoreLocation | undefined): void {
    const old = this.#reader
    if (old && old.memory === memory && String(old.location) === String(location)) return
    this.#reader = memory && location && new StoreReader(memory, location)
    this.copies.clear()
  }

  /** The store's reader. It is a new object whenever the owner or the store has been replaced. */
  get reader(): Pick<StoreReader, 'changeCount'> | undefined {
    return this.#reader
  }

  /** The value, or undefined for a miss. */
  get(caller: NearCaller, key: Key, params: ReadParams | undefined): unknown {
    return this.#read(caller, key, 'get', params?.updateAgeOnGet, 0)
  }

  peek(caller: NearCaller, key: Key): unknown {
    return this.#read(caller, key, 'peek', false, 0)
  }

  /**
   * Returns the value only if it has more than `margin` ms to live. A miss returns ASK, because the
   * owner must give out the lease.
   */
  fetch(caller: NearCaller, key: Key, params: ReadParams | undefined, margin: number): unknown {
    return this.#read(caller, key, 'fetch', params?.updateAgeOnGet, margin)
  }

  has(caller: NearCaller, key: Key, params: ReadParams | undefined): boolean | typeof ASK {
    const reader = this.#readerFor(key)
    const found = reader?.lookUp(key as string | number) ?? Lookup.unknown
    if (found === Lookup.unknown) return ASK
    if (found === Lookup.found) {
      if (!canServe(reader!, reader!, params?.updateAgeOnHas, StoreFlag.updateAgeOnHas, 0))
        return ASK
      caller.countNearHit()
    }
    this.#counter.count(0, 0)
    return found === Lookup.found
  }

  /** Returns a lower bound on the milliseconds that the entry has left. It does not count as a read. */
  remainingTTL(key: Key): number | typeof ASK {
    const reader = this.#readerFor(key)
    if (reader?.lookUp(key as string | number) !== Lookup.found) return ASK
    const left = reader.deadline === 0 ? Infinity : reader.deadline - reader.memory.now()
    return left > 0 ? left : ASK
  }

  /** The values as they all were at one moment, so that no batch of writes shows in part. */
  getMany(
    caller: NearCaller,
    keys: Key[],
    params: ReadParams | undefined,
  ): Array<Encoded | undefined> | typeof ASK {
    const values: Array<Encoded | undefined> = []
    const versions: EntryVersion[] = []
    for (const key of keys) {
      const reader = this.#readerFor(key)
      const found = reader?.lookUp(key as string | number) ?? Lookup.unknown
      if (found === Lookup.unknown) return ASK
      const { hash, stripe, epoch, slot, deadline } = reader!
      let value: Encoded | undefined
      if (found === Lookup.found) {
        if (!canServe(reader!, reader!, params?.updateAgeOnGet, StoreFlag.updateAgeOnGet, 0))
          return ASK
        if (!reader!.hasValue || (value = reader!.copy()) === undefined) return ASK
      }
      values.push(value)
      versions.push({ hash, stripe, epoch, slot, deadline })
    }
    if (!versions.every((version) => this.#reader!.isCurrent(version))) return ASK
    versions.forEach((version, i) => {
      if (values[i] === undefined) this.#counter.count(0, 1)
      else this.#countFound(caller, 'get', version.slot, version.hash)
    })
    return values
  }

  #readerFor(key: Key): StoreReader | undefined {
    return isSendableKey(key) && !this.#earlier?.concern(key) ? this.#reader : undefined
  }

  #read(
    caller: NearCaller,
    key: Key,
    kind: Kind,
    updatesAge: boolean | undefined,
    margin: number,
  ): unknown {
    const reader = this.#readerFor(key)
    if (reader === undefined) return ASK
    const hash = reader.hashOf(key as string | number)
    const copy = this.copies.find(hash)
    if (
      copy !== undefined &&
      copy.suits(key as string | number, caller) &&
      reader.isCurrent(copy)
    ) {
      if (!canServe(reader, copy, updatesAge, StoreFlag.updateAgeOnGet, margin)) return ASK
      this.#countFound(caller, kind, copy.slot, hash)
      return copy.value()
    }
    return this.#readRecord(caller, key as string | number, hash, kind, updatesAge, margin)
  }

  #readRecord(
    caller: NearCaller,
    key: string | number,
    hash: number,
    kind: Kind,
    updatesAge: boolean | undefined,
    margin: number,
  ): unknown {
    const reader = this.#reader!
    const found = reader.lookUp(key, hash)
    if (found === Lookup.unknown || (found === Lookup.absent && kind === 'fetch')) return ASK
    if (found === Lookup.absent) return this.#counter.count(0, kind === 'get' ? 1 : 0)
    if (!reader.hasValue || !canServe(reader, reader, updatesAge, StoreFlag.updateAgeOnGet, margin))
      return ASK
    // The slot is noted first, because a user's `decode` may read the cache, and so move the reader on.
    const { slot } = reader
    const value = this.copies.decodeAndKeep(caller, key, reader)
    if (value === CHANGED) return ASK
    this.#countFound(caller, kind, slot, hash)
    return value
  }

  #countFound(caller: NearCaller, kind: Kind, slot: number, hash: number): void {
    if (kind !== 'peek') this.#counter.use(slot, hash)
    this.#counter.count(kind === 'peek' ? 0 : 1, 0)
    caller.countNearHit()
  }
}

/**
 * Whether a near read may return the entry. It may not if the entry expires within `margin` ms, or if
 * the read must restart its TTL, because only the owner can drop an entry or restart a TTL.
 * `updatesAge` is the call's override of the setting that `flag` stands for.
 */
function canServe(
  reader: StoreReader,
  { deadline }: EntryVersion,
  updatesAge: boolean | undefined,
  flag: number,
  margin: number,
): boolean {
  if (deadline === 0) return true
  return !(updatesAge ?? reader.flags & flag) && reader.memory.now() + margin < deadline
}
