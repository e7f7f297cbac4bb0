import { type CopyIndex, NO_COPY } from './copy-index.js'
import { Copy, type Original, rowLengthFor } from './copy.js'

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
/**
 * A value that is longer than this is admitted less often, in proportion, down to a least share. Its copy
 * would evict more, and the garbage collector would have to move it to fresh pages.
 */
const SHORT_LENGTH = 1024
const LEAST_ADMITTED = 1 / 512

/** An address has a page's number in its high bits, and a row's offset in these. */
const OFFSET_BITS = 12
const PAGE_WORDS = 1 << OFFSET_BITS
/** An address is an int32, so it can name this many words, less those that erased rows may take. */
const MAX_WORDS = 2 ** 30

/**
 * Holds a bounded set of near copies, as a queue of rows in pages.
 *
 * A new row goes to the back. A clock hand takes rows from the front: it skips an erased row, and moves a
 * live one to the back or evicts it. So one mechanism evicts by second chance, for which a hit only sets
 * a flag, and closes the gaps that erased rows leave.
 */
export class Budget {
  readonly max: number
  readonly maxSize: number

  /** The pages by number. Number 0 is never used, so that no address is NO_COPY. */
  readonly #pages: Array<unknown[] | undefined> = [undefined]
  readonly #freeNumbers: number[] = []
  /** The numbers of the pages in use, from the front to the back. */
  readonly #queue: number[] = []
  /** The offset of the first row, in the front page. */
  #hand = 0
  #count = 0
  #size = 0
  #liveWords = 0
  #erasedWords = 0
  /** True from an eviction until the budget is less than half full again. */
  #full = false

  constructor({ max, maxSize }: NearOptions = {}) {
    this.max = max || Infinity
    this.maxSize = maxSize || DEFAULT_BYTES
  }

  /** Whether to copy a value that has no copy yet. `length` is that of its encoded form. */
  admits(length: number): boolean {
    if (!this.#full) return true
    return Math.random() < Math.max(ADMITTED * Math.min(SHORT_LENGTH / length, 1), LEAST_ADMITTED)
  }

  find(index: CopyIndex, hash: number): Copy | undefined {
    const address = index.get(hash)
    if (address === NO_COPY) return undefined
    return new Copy(this.#pages[address >> OFFSET_BITS]!, address & (PAGE_WORDS - 1), hash)
  }

  /** Makes a copy, in place of any with the same hash. This may evict any copy, including the new one. */
  keep(index: CopyIndex, original: Original): void {
    const { hash } = original.version
    if (original.size > this.maxSize / 2) return this.drop(index, hash)
    const old = this.find(index, hash)
    if (old?.length === rowLengthFor(original)) {
      this.#size -= old.size
      old.fill(index, original)
    } else {
      if (old) this.#remove(old)
      const page = this.#placeAtBack(index, hash)
      new Copy(page, page.length, hash).fill(index, original)
      this.#count++
      this.#liveWords += rowLengthFor(original)
    }
    this.#size += original.size
    this.#tidy()
  }

  drop(index: CopyIndex, hash: number): void {
    const copy = this.find(index, hash)
    if (copy === undefined) return
    this.#remove(copy)
    this.#tidy()
  }

  #remove(copy: Copy): void {
    copy.index!.delete(copy.hash)
    this.#count--
    this.#size -= copy.size
    this.#liveWords -= copy.length
    this.#erasedWords += copy.length
    copy.erase()
    if (this.#size < this.maxSize / 2 && this.#count < this.max / 2) this.#full = false
  }

  /** Points the index at the place for the next row, and returns its page. A row may run past PAGE_WORDS. */
  #placeAtBack(index: CopyIndex, hash: number): unknown[] {
    let number = this.#queue.at(-1)
    if (number === undefined || this.#pages[number]!.length >= PAGE_WORDS) {
      number = this.#freeNumbers.pop() ?? this.#pages.length
      this.#pages[number] = []
      this.#queue.push(number)
    }
    const page = this.#pages[number]!
    index.set(hash, (number << OFFSET_BITS) | page.length)
    return page
  }

  /** Moves the hand on until the copies are within their bounds, and two thirds of the words are live. */
  #tidy(): void {
    for (;;) {
      const isOver =
        this.#size > this.maxSize || this.#count > this.max || this.#liveWords > MAX_WORDS
      if (!isOver && 2 * this.#erasedWords <= this.#liveWords) return
      this.#takeFront(isOver)
    }
  }

  #takeFront(mayEvict: boolean): void {
    const [number] = this.#queue
    const page = this.#pages[number]!
    const copy = new Copy(page, this.#hand)
    if (copy.index && mayEvict && !copy.takeRecent()) {
      this.#remove(copy)
      this.#full = true
    }
    if (copy.index) copy.moveTo(this.#placeAtBack(copy.index, copy.hash))
    else this.#erasedWords -= copy.length

    this.#hand += copy.length
    if (this.#hand < page.length) return
    this.#hand = 0
    this.#pages[number] = undefined
    this.#freeNumbers.push(this.#queue.shift()!)
  }
}

/** The budget shared by all namespaces that have no bounds of their own. */
export const processBudget = new Budget()
