import { realNow } from '../../protocol/timers.js'

const WINDOW = 4096
/** Below this share of hits, looking for copies and making them costs more than the hits save. */
const WORTHWHILE = 0.1
/** A rest is this many times as long as the window before it, within a bound. */
const REST = 15
const MAX_REST_MS = 1000

/** Rests a namespace's near copies for most of the time while its traffic does not fit them. */
export class Payoff {
  #reads = 0
  #misses = 0
  #since = 0
  #restUntil = 0

  /** Counts a read, unless it should go straight to the owner. */
  tries(): boolean {
    if (this.#restUntil !== 0) {
      this.#since = realNow()
      if (this.#since < this.#restUntil) return false
      this.#restUntil = 0
    }
    if (++this.#reads === WINDOW) this.#judge()
    return true
  }

  /** A read found no copy, and there was no room for one. */
  crowdedOut(): void {
    this.#misses++
  }

  #judge(): void {
    const now = realNow()
    if (this.#misses > WINDOW * (1 - WORTHWHILE)) {
      this.#restUntil = now + Math.min((now - this.#since) * REST, MAX_REST_MS)
    }
    this.#reads = this.#misses = 0
    this.#since = now
  }
}
