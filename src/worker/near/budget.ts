import type { Copy } from './copy.js'

export interface NearOptions {
  /** The most copies. Default: no bound. */
  max?: number
  /** The most bytes, by an estimate of the heap that the copies take. Default: 16 MiB. */
  maxSize?: number
}

const DEFAULT_BYTES = 16 * 1024 * 1024
/**
 * Once the budget is full, the share of new copies that it admits. A hot key soon wins the draw, while
 * traffic that does not fit pays for hardly any copies, and cannot wash out the hot ones.
 */
const ADMITTED = 1 / 32

/** Bounds a set of near copies. It evicts by second chance, so that a hit only sets a flag. */
export class Budget {
  readonly max: number
  readonly maxSize: number

  readonly #copies = new Set<Copy>()
  #size = 0
  /** It has had to evict, and is still over half full. */
  #full = false
  /** Kept between evictions: a new iterator would first step over all that has been deleted. */
  #hand: Iterator<Copy, undefined> | undefined

  constructor({ max, maxSize }: NearOptions = {}) {
    this.max = max || Infinity
    this.maxSize = maxSize || DEFAULT_BYTES
  }

  admits(): boolean {
    return !this.#full || Math.random() < ADMITTED
  }

  /** For a copy that has just been filled, and now takes `size` bytes. That may evict any copy, this one too. */
  charge(copy: Copy, size: number): void {
    if (copy.size === 0) this.#copies.add(copy)
    this.#size += size - copy.size
    copy.size = size
    if (size > this.maxSize / 2) return this.drop(copy)
    while (this.#size > this.maxSize || this.#copies.size > this.max) this.#evictOrPass()
  }

  drop(copy: Copy): void {
    if (!this.#copies.delete(copy)) return
    copy.home.remove(copy)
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

/** For every namespace that has no bounds of its own. */
export const processBudget = new Budget()
