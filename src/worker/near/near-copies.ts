/** One namespace's near copies in this process. */
import { byteSize } from '../../protocol/entry.js'
import { CHANGED } from '../../values/codec.js'
import { sharing } from '../../values/shapes/template.js'
import type { StoreReader } from '../memory/store-reader.js'
import { creditAfterRefill, isReadOften, postpone } from './admission.js'
import { Budget, type NearOptions, processBudget } from './budget.js'
import { CopyIndex } from './copy-index.js'
import type { Copy, Decoding } from './copy.js'

/** The estimated bytes of a row's head, with its cell in the index and its share of the erased rows. */
const COPY_BYTES = 192
/** A shorter string gets no near copy, because reading it from shared memory is just as fast. */
const MIN_TEXT_LENGTH = 256
const NO_CREDIT = -1

export class NearCopies {
  readonly #index = new CopyIndex()
  #budget = processBudget

  /** Gives this namespace a budget of its own. */
  bound(options: NearOptions): void {
    const budget = new Budget(options)
    const old = this.#budget
    if (old !== processBudget && old.max === budget.max && old.maxSize === budget.maxSize) return
    this.clear()
    this.#budget = budget
  }

  /** The copy with this hash. It may be outdated, or of another key. */
  find(hash: number): Copy | undefined {
    return this.#budget.find(this.#index, hash)
  }

  /**
   * Decodes the value that `reader` has just found, and keeps a near copy if one is likely to be used.
   * Returns CHANGED if the owner has changed the value meanwhile.
   */
  decodeAndKeep({ codec, clone }: Decoding, key: string | number, reader: StoreReader): unknown {
    // The version is noted first, because a user's `decode` may read the cache, and so move the reader on.
    const { hash, stripe, epoch, slot, deadline } = reader
    const bytes = reader.to - reader.from
    const value = codec.decodeInPlace(reader)
    if (value === CHANGED || typeof value === 'number') return value

    let template
    let credit = 0
    if (!clone) {
      // `clone: false` promises one object, from the first read on.
      if (this.find(hash) === undefined && !this.#budget.admits(bytes)) return value
      template = sharing(value, 2 * bytes)
    } else {
      const isText = typeof value === 'string' && value.length >= MIN_TEXT_LENGTH
      if (!isText && (typeof value !== 'object' || value === null)) return value
      if ((credit = this.#creditFor(hash, stripe, bytes)) < 0) return value
      template = codec.templateOf(value)
    }
    if (template === undefined) {
      this.#budget.drop(this.#index, hash)
      postpone(hash)
      return value
    }
    this.#budget.keep(this.#index, {
      key,
      version: { hash, stripe, epoch, slot, deadline },
      template: template.words,
      codec: clone ? undefined : codec,
      size: COPY_BYTES + byteSize(key) + bytes + template.bytes,
      credit,
    })
    return value
  }

  clear(): void {
    for (const hash of this.#index.hashes()) this.#budget.drop(this.#index, hash)
  }

  /**
   * The credit with which a copy of this version would start. If it is below 0, the version gets no copy,
   * and the outdated one is dropped.
   */
  #creditFor(hash: number, stripe: number, bytes: number): number {
    const old = this.find(hash)
    if (old === undefined)
      return isReadOften(hash, stripe) && this.#budget.admits(bytes) ? 0 : NO_CREDIT
    const credit = creditAfterRefill(old.credit)
    if (credit < 0) this.#budget.drop(this.#index, hash)
    return credit
  }
}
