/**
 * Reads one store from an owner's memory, with no lock, while the owner changes it.
 *
 * A read notes the versions of the store and of the key's stripe, follows the index, copies the value,
 * and then looks at the versions again. Until that second look, anything that it has read may be
 * nonsense, so every loop is bounded and every address is checked. It never waits: whatever it cannot
 * settle in a few tries is for the owner to answer.
 */
import { MAX_FRAME_BYTES } from '../../common/limits.js'
import {
  fence,
  hashKey,
  homeOf,
  NO_ADDRESS,
  type ReadableMemory,
  type Segment,
  segmentOf,
  Shard,
  shardOf,
  StoreFlag,
  StoreHeader,
  type StoreLocation,
  stripeOf,
  wordOf,
} from '../../protocol/memory/layout.js'
import {
  Form,
  hasKey,
  readItem,
  RecordWord,
  startOf,
  ttlOf,
  valueForm,
  valueFrom,
  valueTo,
} from '../../protocol/memory/record.js'
import type { Encoded } from '../../protocol/values/entry.js'

const TRIES = 3
/** No real run of full cells comes near this. */
const MAX_PROBES = 4096
/** Before it copies more than this, a read checks that the length is not nonsense. */
const LONG_COPY_BYTES = 4096

/** `unknown`: only the owner can tell. */
export const Lookup = { found: 0, absent: 1, unknown: 2 } as const
type Lookup = (typeof Lookup)[keyof typeof Lookup]

/** One version of one entry: enough to tell later whether it is still the current one. */
export interface EntryVersion {
  hash: number
  /** The version of the key's stripe, and the store's epoch. */
  stripe: number
  epoch: number
  slot: number
  /** On the owner's clock. 0 if the entry does not expire. */
  deadline: number
}

/** After a `lookUp`, its own fields describe the key, which saves each read an object. */
export class StoreReader implements EntryVersion {
  hash = 0
  stripe = 0
  epoch = 0
  slot = 0
  deadline = 0
  /** The caller should take it out, so that a large value is not kept alive. */
  value: Encoded | undefined
  /** `StoreFlag`s. */
  flags = 0

  readonly #store: number
  readonly #id: number
  readonly #seed: number
  /** The version at which the store header's fields were copied. It is odd, and `#readable` is false, if they have not been. */
  #version = 1
  #readable = false
  #index = NO_ADDRESS
  #sharded = false

  constructor(
    readonly memory: ReadableMemory,
    readonly location: StoreLocation,
  ) {
    ;[this.#store, this.#id] = location
    // It stays the same for as long as the id does.
    this.#seed = memory.header[this.#store + StoreHeader.seed]
  }

  hashOf(key: string | number): number {
    return hashKey(this.#seed, key)
  }

  /**
   * Whether the entry is still as it was. Versions never come back, so it then was so when this call
   * began. That holds in whatever order the words are loaded, so the loads need not be atomic.
   */
  isCurrent({ hash, stripe, epoch }: EntryVersion): boolean {
    const { memory } = this
    return (
      this.#refresh() &&
      epoch === this.epoch &&
      memory.header[stripeOf(hash)] === stripe &&
      memory.isLive()
    )
  }

  /** An expired entry is `found`. Without `withValue`, its value is not copied. */
  lookUp(key: string | number, withValue: boolean, hash = this.hashOf(key)): Lookup {
    this.hash = hash
    for (let tries = 0; tries < TRIES; tries++) {
      if (!this.#refresh()) continue
      this.stripe = this.#stripeVersion(this.hash)
      if (this.stripe & 1) continue
      let result: Lookup
      try {
        result = this.#search(key, withValue)
      } catch {
        // A length or an address led outside the memory.
        result = Lookup.unknown
      }
      // Read the versions again after copying. Otherwise: the client finds k's bytes, the owner
      // deletes k and reuses them for j, and the client returns half of each.
      if (this.isUnchanged()) return this.memory.isLive() ? result : Lookup.unknown
    }
    return Lookup.unknown
  }

  /** Whether the owner has left the key and the index alone since the `lookUp` began. */
  isUnchanged(): boolean {
    fence()
    // No load passes an earlier atomic one, so the second can be plain.
    return this.#stripeVersion(this.hash) === this.stripe && this.#isHeaderCurrent()
  }

  #stripeVersion(hash: number): number {
    return Atomics.load(this.memory.header, stripeOf(hash))
  }

  #storeVersion(): number {
    return Atomics.load(this.memory.header, this.#store + StoreHeader.version)
  }

  #isHeaderCurrent(): boolean {
    return this.memory.header[this.#store + StoreHeader.version] === this.#version
  }

  /** Brings the copy of the store header up to date, and returns whether the store may be read. */
  #refresh(): boolean {
    return this.#isHeaderCurrent() ? this.#readable : this.#copyHeader()
  }

  #copyHeader(): boolean {
    const version = this.#storeVersion()
    if (version & 1) return false
    const { header } = this.memory
    const store = this.#store
    this.epoch = header[store + StoreHeader.epoch]
    this.flags = header[store + StoreHeader.flags]
    this.#index = header[store + StoreHeader.index]
    this.#sharded = header[store + StoreHeader.sharded] !== 0
    this.#readable =
      header[store + StoreHeader.id] === this.#id && !(this.flags & StoreFlag.deleting)
    fence()
    const isWhole = this.#storeVersion() === version
    this.#version = isWhole ? version : 1
    return (this.#readable &&= isWhole)
  }

  #search(key: string | number, withValue: boolean): Lookup {
    const { memory, hash } = this
    let shard = this.#index
    if (shard === NO_ADDRESS) return Lookup.absent
    if (this.#sharded) {
      const directory = memory.segment(segmentOf(shard))
      if (directory === undefined) return Lookup.unknown
      shard = directory.words[wordOf(shard) + Shard.cells + shardOf(hash)]
    }
    const words = memory.segment(segmentOf(shard))?.words
    if (words === undefined) return Lookup.unknown
    const mask = words[wordOf(shard) + Shard.mask]
    const cells = wordOf(shard) + Shard.cells
    for (let at = homeOf(hash, mask), left = MAX_PROBES; left > 0; at = (at + 2) & mask, left--) {
      const address = words[cells + at + 1]
      if (address === NO_ADDRESS) return Lookup.absent
      // A cell with the same hash has the same stripe, so the seqlock covers any record that is read.
      if (words[cells + at] !== hash) continue
      const segment = memory.segment(segmentOf(address))
      if (segment === undefined) return Lookup.unknown
      if (hasKey(segment, wordOf(address), key))
        return this.#copy(segment, wordOf(address), withValue)
    }
    return Lookup.unknown
  }

  #copy(segment: Segment, at: number, withValue: boolean): Lookup {
    const ttl = ttlOf(segment, at)
    // A deadline that happens to be 0 must not pass for none.
    this.deadline = ttl === 0 ? 0 : startOf(segment, at) + ttl || -1
    this.slot = segment.words[at + RecordWord.slot]
    if (!withValue) return Lookup.found
    const form = valueForm(segment, at)
    const from = valueFrom(segment, at)
    const to = valueTo(segment, at)
    if (form === Form.reference || to < from || to - from > MAX_FRAME_BYTES) return Lookup.unknown
    if (to - from > LONG_COPY_BYTES && !this.isUnchanged()) return Lookup.unknown
    this.value = readItem(segment.bytes, form, from, to)
    return Lookup.found
  }
}
