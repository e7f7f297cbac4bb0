/**
 * Real timers for a process whose tests faked `node:timers` before this package was loaded. Sinon and
 * `node:test` replace every function of that module, but not the methods of the scheduler's class.
 */
import type timers from 'node:timers'
import promises from 'node:timers/promises'

type Callback = (...args: unknown[]) => void
interface Scheduler {
  wait(ms: number, options: { signal: AbortSignal; ref: boolean }): Promise<void>
  yield(): Promise<void>
}

const real = (): Scheduler => Object.getPrototypeOf(promises.scheduler) as Scheduler

class Timer {
  #controller: AbortController | undefined
  #keepsAlive = true

  constructor(
    readonly fire: () => void,
    readonly ms: number,
    readonly repeats: boolean,
  ) {
    this.refresh()
  }

  refresh(): this {
    this.close()
    const { signal } = (this.#controller = new AbortController())
    const expire = (): void => {
      if (signal.aborted) return
      this.#controller = undefined
      if (this.repeats) this.refresh()
      this.fire()
    }
    real()
      .wait.call(promises.scheduler, this.ms, { signal, ref: this.#keepsAlive })
      .then(expire, () => {})
    return this
  }

  /** A wait cannot be changed, so this starts it again. Callers do that right after they make the timer. */
  unref(): this {
    this.#keepsAlive = false
    return this.#controller ? this.refresh() : this
  }

  close(): void {
    this.#controller?.abort()
    this.#controller = undefined
  }
}

const starter =
  (repeats: boolean) =>
  (callback: Callback, ms = 1, ...args: unknown[]): Timer =>
    new Timer(() => callback(...args), ms, repeats)
const clear = (timer: Timer | undefined): void => timer?.close()

export const schedulerTimers = {
  setTimeout: starter(false),
  setInterval: starter(true),
  clearTimeout: clear,
  clearInterval: clear,
  setImmediate(callback: Callback, ...args: unknown[]): void {
    void real()
      .yield.call(promises.scheduler)
      .then(() => callback(...args))
  },
} as unknown as typeof timers
