/**
 * The clock and timers of the plumbing, taken at load and not from the globals: an application's
 * tests may fake time, and its calls must still be sent and answered. What users think of as time
 * (TTLs, `loadTimeout`) uses the globals, so that their fakes do move it.
 */
import { performance } from 'node:perf_hooks'
import timers from 'node:timers'

export const { setImmediate, setTimeout, clearTimeout, setInterval, clearInterval } = timers
export const realNow: () => number = performance.now.bind(performance)

const resolved = Promise.resolve()

export function microtask(task: () => void): void {
  void resolved.then(task)
}

/** Resolves after the event loop has had a turn. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve))
}

/** Unless it may `keepAlive` it, the process can end meanwhile. */
export function sleep(ms: number, { keepAlive = true } = {}): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms)
    if (!keepAlive) timer.unref()
  })
}

/** Resolves when the promise does, or to undefined after `ms`. Unless it may `keepAlive` it, the process can end meanwhile. */
export function within<T>(
  ms: number,
  promise: Promise<T>,
  { keepAlive = true } = {},
): Promise<T | undefined> {
  let timer: NodeJS.Timeout
  const late = new Promise<undefined>((resolve) => {
    timer = setTimeout(() => resolve(undefined), ms)
    if (!keepAlive) timer.unref()
  })
  return Promise.race([promise, late]).finally(() => clearTimeout(timer))
}
