import type { Copy } from './copy.js'

/**
 * The bounds on one namespace's near copies: the decoded values that this process keeps for hot keys.
 */
export interface NearOptions {
  /** The most near copies to keep. Default: no bound. */
  max?: number
  /** The most bytes, by an estimate of the heap that the copies take. Default: 16 MiB. */
  maxSize?: number
}

const DEFAULT_BYTES = 16 * 1024 * 1024
/**
 * The share of new copies that a full budget admits, at random. A hot key is soon admitted, because
 * it tries often. A scan of keys that do not fit makes few copies, and so cannot evict the hot ones.
 */
const ADMITTED = 1 / 32

/** Bounds a set of near copies. It evicts by second chance, so that a hit only sets a flag. */
export class Budget {
  readonly max: number
  readonly maxSize: number

  readonly #copies = new Set<Copy>()
  #size = 0
  /** True from an eviction until the budget is less than half full again. */
  #full = false
  /**
   * The clock hand of the second-chance eviction. It is kept between evictions, because a new
   * iterator would first step over all the Set's deleted entries.
   */
  #hand: Iterator<Copy, undefined> | undefined

  constructor({ max, maxSize }: NearOptions = {}) {
    this.max = max || Infinity
    this.maxSize = maxSize || DEFAULT_BYTES
  }

  admits(): boolean {
    return !this.#full || Math.random() < ADMITTED
  }

  /**
   * Records that a copy has been filled and now takes `size` bytes. This may evict any copy,
   * including this one.
   */
  charge(copy: Copy, size: number): void {
    if (copy.size === 0) this.#copies.add(copy)
    this.#size += size - copy.size
    copy.size = size
    if (size > this.maxSize / 2) return this.drop(copy)
    while (this.#size > this.maxSize || this.#copies.size > this.max) this.#evictOrPass()
  }

  drop(copy: Copy): void {
    if (!this.#copies.delete(copy)) return
    copy.table.delete(copy.key)
    this.#size -= copy.size
    if (this.#size < this.maxSize / 2 && this.#copies.size < this.max / 2) {
      this.#full = false
      // An iterator that stands still keeps alive every table that its Set has outgrown since.
      this.#hand = undefined
    }
  }

  /** Moves the hand on by one copy. */
  #evictOrPass(): void {
    const copy = (this.#hand ??= this.#copies.values()).next().value
    if (copy === undefined) {
      this.#hand = undefined
    } else if (copy.recent) {
      copy.recent = false
    } else {
      this.drop(copy)
      this.#full = true
    }
  }
}

/** The budget shared by all namespaces that have no bounds of their own. */
export const processBudget = new Budget()
