import { type Copy, State } from './copy.js'

export interface NearOptions {
  /** The most copies. Default: no bound. */
  max?: number
  /** The most bytes, by an estimate of the heap that the copies take. Default: 16 MiB. */
  maxSize?: number
}

const DEFAULT_BYTES = 16 * 1024 * 1024
/**
 * Once the budget is full, the share of misses that get a copy. A hot key soon wins the draw, while
 * traffic that does not fit pays for hardly any copies, and cannot wash out the hot ones.
 */
const ADMITTED = 1 / 32

/** Bounds a set of near copies. It evicts by second chance, so that a hit only sets a flag. */
export class Budget {
  readonly max: number
  readonly maxSize: number
  size = 0
  /** Copies dropped so far. */
  drops = 0
  /** It has had to evict, and is still over half full. */
  full = false

  readonly #copies = new Set<Copy>()
  /** Kept between evictions: a new iterator would first step over all that has been deleted. */
  #hand: Iterator<Copy, undefined> | undefined

  constructor({ max, maxSize }: NearOptions = {}) {
    this.max = max || Infinity
    this.maxSize = maxSize || DEFAULT_BYTES
  }

  /** For when it is full. */
  admits(): boolean {
    return Math.random() < ADMITTED
  }

  add(copy: Copy): void {
    copy.home.set(copy.key, copy)
    this.#copies.add(copy)
    this.charge(copy)
  }

  /** Brings the copy's charge up to date. That may evict any copy, this one too. */
  charge(copy: Copy): void {
    copy.lose(State.resized)
    if (copy.is(State.dropped)) return
    const { size } = copy
    if (size > this.maxSize / 2) return this.drop(copy)
    this.size += size - copy.charged
    copy.charged = size
    while ((this.size > this.maxSize || this.#copies.size > this.max) && this.#evict());
  }

  drop(copy: Copy): void {
    if (!this.#copies.delete(copy)) return
    copy.home.delete(copy.key)
    copy.state |= State.dropped
    copy.log = undefined
    copy.turn++
    this.drops++
    copy.hold(undefined)
    this.size -= copy.charged
    if (this.size < this.maxSize / 2 && this.#copies.size < this.max / 2) {
      this.full = false
      // An iterator that stands still keeps alive every table that its Set has outgrown since.
      this.#hand = undefined
    }
  }

  /**
   * Spares a copy that a hit waits on, which would else reach the owner after later calls. False if
   * all are such: the next charge then evicts.
   */
  #evict(): boolean {
    for (let ends = 0; ends < 3;) {
      const copy = (this.#hand ??= this.#copies.values()).next().value
      if (copy === undefined) {
        this.#hand = undefined
        ends++
      } else if (!copy.lose(State.recent) && !copy.isAwaited) {
        this.drop(copy)
        return (this.full = true)
      }
    }
    return false
  }
}

/** For every namespace that has no bounds of its own. */
export const processBudget = new Budget()
