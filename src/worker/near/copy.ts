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
  // What a hit reads comes first, so that it lies in few cache lines.
  hash: number
  readonly key: string | number
  stripe = 0
  epoch = 0
  slot = 0
  deadline = 0
  /** It has been read since eviction last looked at it. */
  recent = true
  /** Reads that it has served since it was filled. */
  hits = 0
  /** For an object, of which each read gets its own. */
  #template: Template | undefined
  /** For a string, or with `clone: false`: the one value that all reads return. */
  #shared: unknown
  /** The codec that made a shared object. */
  #codec: Codec | undefined

  /** The next copy in its bucket. */
  next: Copy | undefined
  /** What the budget has been charged. */
  size = 0
  readonly home: { remove(copy: Copy): void }

  constructor(home: Copy['home'], key: string | number, hash: number) {
    this.home = home
    this.key = key
    this.hash = hash
  }

  /** Without a template, it keeps `value` itself. Only callers with that `codec` may have it, if one is given. */
  fill(
    version: EntryVersion,
    template: Template | undefined,
    value: unknown,
    codec: Codec | undefined,
  ): void {
    this.stripe = version.stripe
    this.epoch = version.epoch
    this.slot = version.slot
    this.deadline = version.deadline
    this.hits = 0
    this.#template = template
    this.#shared = template ? undefined : value
    this.#codec = codec
  }

  /** Whether it was made for a caller like this one. */
  suits({ codec, clone }: Decoding): boolean {
    return clone ? this.#codec === undefined : this.#codec === codec
  }

  value(): unknown {
    this.hits++
    this.recent = true
    return this.#template === undefined ? this.#shared : fromTemplate(this.#template)
  }
}
