/**
 * The clock and timers for the cache's internal work. They are captured at load, and not read from the
 * globals, because an application's tests may fake time and its calls must still be sent and answered.
 * Times that users see (TTLs, `loadTimeout`) use the globals, so that fake timers do control them.
 */
import { performance } from 'node:perf_hooks'
import timers from 'node:timers'
import { IS_BUN, IS_DENO } from './runtime.js'
import { schedulerTimers } from './scheduler-timers.js'

/**
 * Whether fakes came before this module. One of Sinon's has a `clock`, and one of `node:test`'s has another
 * name. Only in Node are the real functions known to stay within reach, as methods of classes.
 */
const areFaked =
  !IS_BUN &&
  !IS_DENO &&
  (['setImmediate', 'setTimeout', 'setInterval'] as const).some(
    (name) => 'clock' in timers[name] || timers[name].name !== name,
  )

export const { setImmediate, setTimeout, clearTimeout, setInterval, clearInterval } = areFaked
  ? schedulerTimers
  : timers
const clock = areFaked ? (Object.getPrototypeOf(performance) as typeof performance) : performance
export const realNow: () => number = clock.now.bind(performance)

const resolved = Promise.resolve()

export function microtask(task: () => void): void {
  void resolved.then(task)
}

/** Resolves after the event loop has had a turn. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve))
}

/** Resolves after `ms`. With `keepAlive: false`, the timer does not keep the process alive. */
export function sleep(ms: number, { keepAlive = true } = {}): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms)
    if (!keepAlive) timer.unref()
  })
}

/**
 * Settles as the promise does, or resolves to undefined after `ms`. With `keepAlive: false`, the timer
 * does not keep the process alive.
 */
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
