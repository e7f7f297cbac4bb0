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
  readonly #queueLength: number
  /** No call's time began before this. */
  #restartedAt = 0
  #count = 0
  readonly #watchdog = new Watchdog(() => this.#tick())
  /** The sentinel of a circular list of waiters, oldest first. */
  readonly #ring = {} as Waiter

  /**
   * While `isPaused` returns true, no call times out, and each gets its whole time afterwards. With
   * `queueLength` calls pending, the time also starts again whenever the oldest is answered.
   */
  constructor(ms: number, isPaused: () => boolean, queueLength = Infinity) {
    this.#queueLength = queueLength
    this.#ms = ms
    this.#isPaused = isPaused
    this.#ring.previous = this.#ring.next = this.#ring
  }

  add(expire: () => void): Waiter {
    const ring = this.#ring
    const waiter = { previous: ring.previous, next: ring, since: this.#watchdog.nextTick, expire }
    ring.previous = ring.previous.next = waiter
    this.#count++
    this.#watchdog.runFor(this.#ms)
    return waiter
  }

  /** Returns false if the waiter has already expired. */
  remove(waiter: Waiter): boolean {
    if (!waiter.expire) return false
    if (this.#count >= this.#queueLength && waiter === this.#ring.next)
      this.#restartedAt = this.#watchdog.time
    this.#unlink(waiter)
    return true
  }

  #unlink(waiter: Waiter): void {
    this.#count--
    waiter.expire = undefined
    waiter.previous.next = waiter.next
    waiter.next.previous = waiter.previous
  }

  #tick(): boolean {
    const { time } = this.#watchdog
    const ring = this.#ring
    if (this.#isPaused()) this.#restartedAt = time
    for (let old = ring.next; old !== ring; old = ring.next) {
      if (time - Math.max(old.since.time, this.#restartedAt) < this.#ms) break
      const expire = old.expire!
      this.#unlink(old)
      expire()
    }
    return ring.next !== ring
  }
}
