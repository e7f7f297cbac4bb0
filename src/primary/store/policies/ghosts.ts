const WAYS = 4
const MIN_BUCKETS = 16

/**
 * S3-FIFO's ghost queue: the hashes of the keys that were last evicted from the small queue. It is a
 * set-associative table of hashes with their times of arrival, so nothing ever has to be dequeued. A full
 * bucket forgets its oldest hash early, which costs one key a second chance and nothing else.
 */
export class Ghosts {
  /** A hash and its time for each way of each bucket. Time 0 marks an empty way. */
  #cells = new Int32Array(0)
  /** Counts arrivals. It may wrap, because only differences are used. */
  #time = 0

  /** Remembers the hash, among about `capacity` others. */
  add(hash: number, capacity: number): void {
    // A table that no longer suits the store is dropped, which is cheaper than moving its hashes.
    const ways = this.#cells.length / 2
    if (ways < capacity || ways > 8 * Math.max(capacity, MIN_BUCKETS * WAYS)) {
      const buckets = Math.max(2 ** Math.ceil(Math.log2((1.5 * capacity) / WAYS)), MIN_BUCKETS)
      this.#cells = new Int32Array(2 * WAYS * buckets)
    }
    const first = this.#bucketOf(hash)
    let oldest = first
    for (let at = first + 2; at < first + 2 * WAYS; at += 2) {
      if (this.#ageAt(at) > this.#ageAt(oldest)) oldest = at
    }
    this.#cells[oldest] = hash
    this.#cells[oldest + 1] = this.#time = (this.#time + 1) | 0 || 1
  }

  /** Forgets the hash, and returns whether it was among the last `capacity` to arrive. */
  take(hash: number, capacity: number): boolean {
    if (this.#cells.length === 0) return false
    const first = this.#bucketOf(hash)
    for (let at = first; at < first + 2 * WAYS; at += 2) {
      if (this.#cells[at] !== hash || this.#ageAt(at) >= capacity) continue
      this.#cells[at + 1] = 0
      return true
    }
    return false
  }

  #bucketOf(hash: number): number {
    return (hash << 3) & (this.#cells.length - 1)
  }

  #ageAt(at: number): number {
    const time = this.#cells[at + 1]
    return time === 0 ? Infinity : (this.#time - time) >>> 0
  }
}
