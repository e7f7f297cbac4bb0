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
import { loadWord } from '../../protocol/memory/load-word.js'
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
/** Bounds a search through torn data. No real run of full cells in the index comes near this length. */
const MAX_PROBES = 4096
/** Before it copies more than this, a read checks that the length is not nonsense. */
const LONG_COPY_BYTES = 4096

/** The result of a `lookUp`. `unknown` means that only the owner can tell. */
export const Lookup = { found: 0, absent: 1, unknown: 2 } as const
type Lookup = (typeof Lookup)[keyof typeof Lookup]

/** One version of one entry: enough to tell later whether it is still the current one. */
export interface EntryVersion {
  hash: number
  /** The version of the key's stripe, and the store's epoch. */
  stripe: number
  epoch: number
  slot: number
  /** When the entry expires, on the owner's clock. 0 if it does not expire. */
  deadline: number
}

/** After a `lookUp`, the reader's own fields describe the entry, so that a read allocates no result. */
export class StoreReader implements EntryVersion {
  hash = 0
  stripe = 0
  epoch = 0
  slot = 0
  deadline = 0
  /** The value that `lookUp` copied. The caller should `forget` it, so that it is not kept alive. */
  value: Encoded | undefined
  /** Where the value's own bytes are, if it is Latin-1 text. They are good only while `isUnchanged`. */
  view: DataView | undefined
  from = 0
  /** The store's `StoreFlag` bits. */
  flags = 0

  readonly #store: number
  readonly #id: number
  readonly #seed: number
  /**
   * The store header's version when its fields were copied. While there is no consistent copy, this
   * is odd and `#readable` is false.
   */
  #version = 1
  #readable = false
  #index = NO_ADDRESS
  #sharded = false

  constructor(
    readonly memory: ReadableMemory,
    readonly location: StoreLocation,
  ) {
    ;[this.#store, this.#id] = location
    // The seed is read once, because it does not change while the store keeps its id.
    this.#seed = memory.header[this.#store + StoreHeader.seed]
  }

  /**
   * Whether the entry is unchanged since this version of it was read. Versions never repeat, so words
   * that match now also matched when this call began. That is true in whatever order the words are
   * loaded, so the loads need not be atomic.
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

  hashOf(key: string | number): number {
    return hashKey(this.#seed, key)
  }

  /** Looks a key up, and copies its value if `withValue` is set. An expired entry counts as `found`. */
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
    // No load is reordered before an earlier atomic load, so the header's version can use a plain
    // one.
    return this.#stripeVersion(this.hash) === this.stripe && this.#isHeaderCurrent()
  }

  /** See `StoreHeader.changes`. Undefined if the store cannot be read now. */
  changeCount(): number | undefined {
    const count = loadWord(this.memory.header, this.#store + StoreHeader.changes)
    return this.#refresh() && this.memory.isLive() ? count : undefined
  }

  forget(): void {
    this.value = this.view = undefined
  }

  #stripeVersion(hash: number): number {
    return loadWord(this.memory.header, stripeOf(hash))
  }

  #storeVersion(): number {
    return loadWord(this.memory.header, this.#store + StoreHeader.version)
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
    // 0 means no deadline, so a real deadline that happens to be 0 becomes -1.
    this.deadline = ttl === 0 ? 0 : startOf(segment, at) + ttl || -1
    this.slot = segment.words[at + RecordWord.slot]
    if (!withValue) return Lookup.found
    const form = valueForm(segment, at)
    const from = valueFrom(segment, at)
    const to = valueTo(segment, at)
    if (form === Form.reference || to < from || to - from > MAX_FRAME_BYTES) return Lookup.unknown
    if (to - from > LONG_COPY_BYTES && !this.isUnchanged()) return Lookup.unknown
    this.value = readItem(segment.bytes, form, from, to)
    this.view = form === Form.latin1 ? segment.view : undefined
    this.from = from
    return Lookup.found
  }
}
