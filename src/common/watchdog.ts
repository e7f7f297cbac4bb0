import { clearInterval, realNow, setInterval } from './timers.js'

const MAX_TICK_MS = 20

export interface Tick {
  time: number
}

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
  /** What is due can be no younger than this: the shortest timeout that it has run for. */
  shortest = Infinity
  /** It gets its time at the next tick, which dates all that began meanwhile with no search for them. */
  nextTick: Tick = { time: Infinity }

  readonly #onTick: () => boolean
  #timer: NodeJS.Timeout | undefined
  #tickMs = Infinity
  #lastTick = 0

  /** `onTick` returns whether any call is still pending. */
  constructor(onTick: () => boolean) {
    this.#onTick = onTick
  }

  /** Runs it, often enough to keep this timeout to within a fifth. */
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
