import { Column } from './column.js'

/** A binary heap of slots by deadline, so that `ttlAutopurge` needs one timer and no scan. */
export class Deadlines {
  /** The heap's places run from 1 to `#count`. */
  readonly #slots = new Column()
  readonly #times = new Column()
  /** Each slot's place in the heap, or 0. */
  readonly #places = new Column()
  #count = 0

  /** The slot that expires first, or 0. */
  get first(): number {
    return this.#count > 0 ? this.#slots.get(1) : 0
  }

  get firstTime(): number {
    return this.#count > 0 ? this.#times.get(1) : Infinity
  }

  set(slot: number, time: number): void {
    this.#settle(this.#places.get(slot) || ++this.#count, slot, time)
  }

  delete(slot: number): void {
    const place = this.#places.get(slot)
    if (place === 0) return
    this.#places.set(slot, 0)
    const last = this.#count--
    if (last !== place) this.#settle(place, this.#slots.get(last), this.#times.get(last))
  }

  renumber(from: number, to: number): void {
    const place = this.#places.get(from)
    if (place === 0) return
    this.#places.set(from, 0)
    this.#put(place, to, this.#times.get(place))
  }

  /** Frees the memory for slots from `extent` up. None of those slots may be in use. */
  truncate(extent: number): void {
    for (const column of [this.#slots, this.#times, this.#places]) column.truncate(extent)
  }

  /** Moves the hole at `place` up or down to where `time` belongs, and fills it. */
  #settle(place: number, slot: number, time: number): void {
    const slots = this.#slots
    const times = this.#times
    for (; place > 1 && times.get(place >> 1) > time; place >>= 1) {
      this.#put(place, slots.get(place >> 1), times.get(place >> 1))
    }
    for (let child = place * 2; child <= this.#count; child = place * 2) {
      if (child < this.#count && times.get(child + 1) < times.get(child)) child++
      if (times.get(child) >= time) break
      this.#put(place, slots.get(child), times.get(child))
      place = child
    }
    this.#put(place, slot, time)
  }

  #put(place: number, slot: number, time: number): void {
    this.#slots.set(place, slot)
    this.#times.set(place, time)
    this.#places.set(slot, place)
  }
}
