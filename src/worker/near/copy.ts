import type { Codec } from '../../protocol/values/codec.js'
import type { EntryVersion } from '../memory/store-reader.js'
import { fromTemplate, type Template } from './template.js'

/** How a cache instance turns encoded values into its callers' values. */
export interface Decoding {
  readonly codec: Codec
  readonly clone: boolean
}

/** A near copy: one version of an entry, decoded. The owner's memory says whether it is still current. */
export class Copy implements EntryVersion {
  // The fields that a hit reads come first, so that they lie in few CPU cache lines.
  hash = 0
  stripe = 0
  epoch = 0
  slot = 0
  deadline = 0
  /** Whether the copy has been read since eviction last looked at it. */
  recent = true
  /** The reads that the key's copies have served, less what refilling them has cost. */
  credit = 0
  /** For an object value: the template from which each read builds its own object. */
  #template: Template | undefined
  /** For a string, or with `clone: false`: the one value that all reads return. */
  #shared: unknown
  /** The codec that made a shared object. */
  #codec: Codec | undefined

  /** The bytes that the budget has been charged for this copy. */
  size = 0
  /** The namespace's copies, from which the budget removes this one. */
  readonly table: Map<string | number, Copy>
  readonly key: string | number

  constructor(table: Copy['table'], key: string | number) {
    this.table = table
    this.key = key
  }

  /**
   * Stores a version of the entry: its template if there is one, and otherwise `value` itself. If
   * `codec` is given, only callers with that codec and `clone: false` may read the copy.
   */
  fill(
    version: EntryVersion,
    template: Template | undefined,
    value: unknown,
    codec: Codec | undefined,
  ): void {
    this.hash = version.hash
    this.stripe = version.stripe
    this.epoch = version.epoch
    this.slot = version.slot
    this.deadline = version.deadline
    this.#template = template
    this.#shared = template ? undefined : value
    this.#codec = codec
  }

  /**
   * Whether the copy was made for a caller with this `clone` option and, if that is false, this
   * codec.
   */
  suits({ codec, clone }: Decoding): boolean {
    return clone ? this.#codec === undefined : this.#codec === codec
  }

  value(): unknown {
    this.credit++
    this.recent = true
    return this.#template === undefined ? this.#shared : fromTemplate(this.#template)
  }
}
