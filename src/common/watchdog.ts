import { clearInterval, realNow, setInterval } from './timers.js'

const MAX_TICK_MS = 20

export interface Tick {
  time: number
}

/**
 * The one timer behind all of a link's timeouts. It runs only while calls are pending, and it keeps the
 * process alive for them.
 *
 * Its `time` advances only while this process is able to read replies. A late tick adds at most two tick
 * intervals, and the event loop reads its sockets between any two ticks. So a caller that blocks for a
 * second gets the reply that arrived meanwhile, and not a timeout.
 */
export class Watchdog {
  time = 0
  /**
   * The shortest timeout given to `runFor` since the timer started. No younger call can have timed out.
   */
  shortest = Infinity
  /**
   * Shared by all calls started since the last tick. The next tick sets its `time`, which timestamps
   * them all at once.
   */
  nextTick: Tick = { time: Infinity }

  readonly #onTick: () => boolean
  #timer: NodeJS.Timeout | undefined
  #tickMs = Infinity
  #lastTick = 0

  /** `onTick` returns whether any call is still pending. */
  constructor(onTick: () => boolean) {
    this.#onTick = onTick
  }

  /** Starts the timer, or speeds it up, so that `timeout` is measured to within a fifth of its length. */
  runFor(timeout: number): void {
    if (timeout < this.shortest) this.shortest = timeout
    const tickMs = Math.min(Math.max(timeout / 10, 1), MAX_TICK_MS)
    if (tickMs >= this.#tickMs) return
    clearInterval(this.#timer)
    this.#tickMs = tickMs
    this.#lastTick = realNow()
    this.#timer = setInterval(() => this.#tick(), tickMs)
  }

  stop(): void {
    clearInterval(this.#timer)
    this.#tickMs = this.shortest = Infinity
  }

  #tick(): void {
    const now = realNow()
    this.time += Math.min(now - this.#lastTick, 2 * this.#tickMs)
    this.#lastTick = now
    this.nextTick.time = this.time
    this.nextTick = { time: Infinity }
    if (!this.#onTick()) this.stop()
  }
}
