import { clearInterval, realNow, setInterval } from '../protocol/timers.js'

const MAX_TICK_MS = 20

/**
 * The one timer behind all of a link's timeouts. It runs only while calls are pending, and it is
 * what keeps the process alive for them.
 *
 * Its `time` advances only while this process is able to listen. A tick that comes late adds no
 * more than two ticks' worth, and the event loop reads its sockets between any two ticks. So a
 * caller that blocks for a second finds the reply that came meanwhile, and not a timeout.
 */
export class Watchdog {
  time = 0

  readonly #onTick: () => boolean
  #timer: NodeJS.Timeout | undefined
  #tickMs = Infinity
  #lastTick = 0

  /** `onTick` returns whether any call is still pending. */
  constructor(onTick: () => boolean) {
    this.#onTick = onTick
  }

  /** Runs it, often enough to keep this timeout to within a fifth. */
  watch(timeout: number): void {
    const tickMs = Math.min(Math.max(timeout / 10, 1), MAX_TICK_MS)
    if (tickMs >= this.#tickMs) return
    this.stop()
    this.#tickMs = tickMs
    this.#lastTick = realNow()
    this.#timer = setInterval(() => this.#tick(), tickMs)
  }

  stop(): void {
    clearInterval(this.#timer)
    this.#tickMs = Infinity
  }

  #tick(): void {
    const now = realNow()
    this.time += Math.min(now - this.#lastTick, 2 * this.#tickMs)
    this.#lastTick = now
    if (!this.#onTick()) this.stop()
  }
}
