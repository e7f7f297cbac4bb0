import { type Tick, Watchdog } from '../common/watchdog.js'

interface Waiter {
  previous: Waiter
  next: Waiter
  since: Tick
  expire: (() => void) | undefined
}

/**
 * Times out one layer's calls with a single watchdog. A timer for each call would cost more than a near
 * read does, and would count the time for which this process itself was blocked.
 */
export class Timeouts {
  readonly #ms: number
  readonly #isPaused: () => boolean
  #pausedAt = 0
  readonly #watchdog = new Watchdog(() => this.#tick())
  /** The sentinel of a circular list of waiters, oldest first. */
  readonly #ring = {} as Waiter

  /** While `isPaused` returns true, no call times out, and each gets its whole time afterwards. */
  constructor(ms: number, isPaused: () => boolean) {
    this.#ms = ms
    this.#isPaused = isPaused
    this.#ring.previous = this.#ring.next = this.#ring
  }

  add(expire: () => void): Waiter {
    const ring = this.#ring
    const waiter = { previous: ring.previous, next: ring, since: this.#watchdog.nextTick, expire }
    ring.previous = ring.previous.next = waiter
    this.#watchdog.runFor(this.#ms)
    return waiter
  }

  /** Returns false if the waiter has already expired. */
  remove(waiter: Waiter): boolean {
    if (!waiter.expire) return false
    waiter.expire = undefined
    waiter.previous.next = waiter.next
    waiter.next.previous = waiter.previous
    return true
  }

  #tick(): boolean {
    const { time } = this.#watchdog
    const ring = this.#ring
    if (this.#isPaused()) this.#pausedAt = time
    for (let old = ring.next; old !== ring; old = ring.next) {
      if (time - Math.max(old.since.time, this.#pausedAt) < this.#ms) break
      const expire = old.expire!
      this.remove(old)
      expire()
    }
    return ring.next !== ring
  }
}
