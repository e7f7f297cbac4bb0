import type { Copy } from './copy.js'

const MIN_BUCKETS = 4

/**
 * A chained hash table of near copies by key. It is faster than a Map, because a read already has the
 * key's hash, and a Map's lookup would miss the CPU's caches several times more.
 */
export class CopyTable {
  #buckets = new Array<Copy | undefined>(MIN_BUCKETS).fill(undefined)
  #count = 0

  find(key: string | number, hash: number): Copy | undefined {
    let copy = this.#buckets[hash & (this.#buckets.length - 1)]
    while (copy !== undefined && (copy.hash !== hash || !Object.is(copy.key, key))) copy = copy.next
    return copy
  }

  add(copy: Copy): void {
    if (++this.#count * 2 > this.#buckets.length) this.#resize(this.#buckets.length * 2)
    this.#link(copy)
  }

  remove(copy: Copy): void {
    const place = copy.hash & (this.#buckets.length - 1)
    let before = this.#buckets[place]!
    if (before === copy) {
      this.#buckets[place] = copy.next
    } else {
      while (before.next !== copy) before = before.next!
      before.next = copy.next
    }
    const { length } = this.#buckets
    if (--this.#count * 16 < length && length > MIN_BUCKETS) this.#resize(length / 2)
  }

  all(): Copy[] {
    const copies = []
    for (let copy of this.#buckets) for (; copy !== undefined; copy = copy.next) copies.push(copy)
    return copies
  }

  #link(copy: Copy): void {
    const place = copy.hash & (this.#buckets.length - 1)
    copy.next = this.#buckets[place]
    this.#buckets[place] = copy
  }

  #resize(length: number): void {
    const copies = this.all()
    this.#buckets = new Array<Copy | undefined>(length).fill(undefined)
    for (const copy of copies) this.#link(copy)
  }
}
