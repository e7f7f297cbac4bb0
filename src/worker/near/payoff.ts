import { realNow } from '../../protocol/timers.js'

const WINDOW = 4096
/** A rest ends after this many reads, or this long. */
const REST = 31 * WINDOW
const MAX_REST_MS = 60_000
/** With more of the reads crowded out, looking for copies costs more than the hits save. */
const MAX_CROWDED_OUT = 0.9
/** With fewer hits for each copy that another process outdates, so does filling them... */
const MIN_HITS_A_REFILL = 1.25
/** ...if this many requests share a write. A request that has its own is so dear that any hit pays. */
const BATCH = 16

/** Rests a namespace's near copies for most of the time while its traffic does not suit them. */
export class Payoff {
  readonly #link: { readonly flushes: number }
  readonly #onRest: () => void
  #reads = 0
  #asked = 0
  #refills = 0
  #crowdedOut = 0
  #flushesBefore = 0
  #restLeft = 0
  #restUntil = 0

  constructor(link: { readonly flushes: number }, onRest: () => void) {
    this.#link = link
    this.#onRest = onRest
  }

  /** Counts a read, unless it should go straight to the owner. */
  tries(): boolean {
    if (this.#restLeft === 0) {
      if (++this.#reads === WINDOW) this.#judge()
      return true
    }
    if (--this.#restLeft === 0 || realNow() > this.#restUntil) {
      this.#restLeft = 0
      this.#startWindow()
    }
    return false
  }

  /** A read makes a request: perhaps because another process has outdated its copy, or there is no room for one. */
  asked(refill: boolean, crowdedOut: boolean): void {
    this.#asked++
    if (refill) this.#refills++
    if (crowdedOut) this.#crowdedOut++
  }

  #judge(): void {
    const batched = this.#asked >= BATCH * (this.#link.flushes - this.#flushesBefore)
    const churned = batched && WINDOW - this.#asked < MIN_HITS_A_REFILL * this.#refills
    if (churned || this.#crowdedOut > MAX_CROWDED_OUT * WINDOW) {
      this.#restLeft = REST
      this.#restUntil = realNow() + MAX_REST_MS
      this.#onRest()
    }
    this.#startWindow()
  }

  #startWindow(): void {
    this.#reads = this.#asked = this.#refills = this.#crowdedOut = 0
    this.#flushesBefore = this.#link.flushes
  }
}
