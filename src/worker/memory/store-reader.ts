/**
 * Reads one store from an owner's memory, with no lock, while the owner changes it.
 *
 * A read notes the versions of the store and of the key's stripe, follows the index to the record,
 * and then looks at the versions again. Until that second look, anything that it has read may be
 * nonsense, so every loop is bounded and every address is checked. Whoever then reads the value
 * must look once more, with `isIntact`. A read never waits: whatever it cannot
 * settle in a few tries is for the owner to answer.
 */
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
import type { Encoded, InPlace } from '../../protocol/entry.js'

const TRIES = 3
/** Bounds a search through torn data. No real run of full cells in the index comes near this length. */
const MAX_PROBES = 4096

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
export class StoreReader implements EntryVersion, InPlace {
  hash = 0
  stripe = 0
  epoch = 0
  slot = 0
  deadline = 0
  segment!: Segment
  from = 0
  to = 0
  mark = 0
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
  #form: number = Form.reference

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

  /** Looks a key up. An expired entry counts as `found`. */
  lookUp(key: string | number, hash = this.hashOf(key)): Lookup {
    this.hash = hash
    for (let tries = 0; tries < TRIES; tries++) {
      if (!this.#refresh()) continue
      this.stripe = this.#stripeVersion(this.hash)
      if (this.stripe & 1) continue
      let result: Lookup
      try {
        result = this.#search(key)
      } catch {
        // A length or an address led outside the memory.
        result = Lookup.unknown
      }
      if (this.isIntact()) return result
    }
    return Lookup.unknown
  }

  /** Whether the entry's value is in the memory, and is not kept by reference. */
  get hasValue(): boolean {
    return this.#form !== Form.reference
  }

  copy(): Encoded | undefined {
    const encoded = readItem(this.segment.bytes, this.#form, this.from, this.to)
    // Read the versions again after copying. Otherwise: the client finds k's bytes, the owner
    // deletes k and reuses them for j, and the client returns half of each.
    return this.isIntact() ? encoded : undefined
  }

  /** Whether the owner lives, and has left the key and the index alone since the `lookUp` began. */
  isIntact(): boolean {
    fence()
    // No load is reordered before an earlier atomic load, so the header's version can use a plain
    // one.
    return (
      this.#stripeVersion(this.hash) === this.stripe &&
      this.#isHeaderCurrent() &&
      this.memory.isLive()
    )
  }

  /** See `StoreHeader.changes`. Undefined if the store cannot be read now. */
  changeCount(): number | undefined {
    const count = loadWord(this.memory.header, this.#store + StoreHeader.changes)
    return this.#refresh() && this.memory.isLive() ? count : undefined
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

  #search(key: string | number): Lookup {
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
      if (hasKey(segment, wordOf(address), key)) return this.#found(segment, wordOf(address))
    }
    return Lookup.unknown
  }

  #found(segment: Segment, at: number): Lookup {
    const ttl = ttlOf(segment, at)
    // 0 means no deadline, so a real deadline that happens to be 0 becomes -1.
    this.deadline = ttl === 0 ? 0 : startOf(segment, at) + ttl || -1
    this.slot = segment.words[at + RecordWord.slot]
    this.segment = segment
    this.from = valueFrom(segment, at)
    this.#form = valueForm(segment, at)
    this.to = this.#form === Form.number ? this.from + 8 : valueTo(segment, at)
    // Whoever reads the value relies on these bounds, which damaged memory could put anywhere.
    if (this.to < this.from || this.to > segment.bytes.length) return Lookup.unknown
    this.mark = this.#form === Form.latin1 && this.from < this.to ? segment.bytes[this.from] : 0
    return Lookup.found
  }
}
