/** A binary heap of slots by deadline, so that `ttlAutopurge` needs one timer and no scan. */
export class Deadlines {
  /** From index 1. */
  readonly #heap: number[] = [0]
  readonly #times: number[] = [-Infinity]
  /** Each slot's index in the heap, or 0. */
  readonly #places: number[] = []

  /** The slot that expires first, or 0. */
  get first(): number {
    return this.#heap[1] ?? 0
  }

  get firstTime(): number {
    return this.#times[1] ?? Infinity
  }

  set(slot: number, time: number): void {
    while (this.#places.length <= slot) this.#places.push(0)
    this.#settle(this.#places[slot] || this.#heap.length, slot, time)
  }

  delete(slot: number): void {
    const place = this.#places[slot]
    if (!place) return
    this.#places[slot] = 0
    const last = this.#heap.pop()!
    const time = this.#times.pop()!
    if (last !== slot) this.#settle(place, last, time)
  }

  /** Moves the hole at `place` up or down to where `time` belongs, and fills it. */
  #settle(place: number, slot: number, time: number): void {
    const heap = this.#heap
    const times = this.#times
    for (; times[place >> 1] > time; place >>= 1) {
      this.#put(place, heap[place >> 1], times[place >> 1])
    }
    for (let child = place * 2; child < heap.length; child = place * 2) {
      if (child + 1 < heap.length && times[child + 1] < times[child]) child++
      if (times[child] >= time) break
      this.#put(place, heap[child], times[child])
      place = child
    }
    this.#put(place, slot, time)
  }

  #put(place: number, slot: number, time: number): void {
    this.#heap[place] = slot
    this.#times[place] = time
    this.#places[slot] = place
  }
}
