/** A store for @fastify/rate-limit. The counting is in rate-counters.ts and movable-windows.ts. */
import { show } from '../common/errors.js'
import { hasRoom, overloaded } from '../common/pending.js'
import { invalidOption } from '../common/validate.js'
import type { CacheOptions } from '../worker/internal.js'
import { admit, failureOf } from './failures.js'
import { type LimiterName, nameLimiter } from './limiter-names.js'
import {
  type LimiterOptions,
  limiterOptionsOf,
  type RateLimitStoreOptions,
} from './limiter-options.js'
import { type Hit, MovableWindows } from './movable-windows.js'
import { type Count, RateCounters } from './rate-counters.js'
import type { CacheSource } from './source.js'

export type { RateLimitStoreOptions }

/** Gets the requests counted in the key's window, and the milliseconds until that ends. */
type Callback = (error: Error | null, result?: { current: number; ttl: number }) => void

/** What the plugin tells a store of its limiter. The plugin's own types leave most of it out. */
interface Limiter {
  timeWindow?: unknown
  max?: unknown
  continueExceeding?: boolean
  exponentialBackoff?: boolean
  store?: unknown
  /** Empty for a limiter that was made through a decorator. */
  routeInfo?: { method?: string | string[]; url?: string; constraints?: object }
}

type Counters = RateCounters | MovableWindows

interface Setup extends LimiterOptions {
  /** The namespace of the store that made this one. */
  readonly parent?: string
  /** The counters that a store and its children have opened, by namespace. */
  readonly opened?: Map<string, Counters>
}

/**
 * A store for `@fastify/rate-limit` that counts requests over all processes. Give the plugin the class,
 * not an instance. If the owner does not answer within `timeout` (default: 5 s), the request fails,
 * unless the limiter has `skipOnError`.
 */
export class RateLimitStore {
  readonly #limiter: Limiter
  readonly #setup: Required<Setup>
  readonly #name: LimiterName

  /**
   * Returns a class to give to the plugin in place of this one. Takes cache options or a `SharedCache`.
   * From a `SharedCache` it uses only the namespace's name and the options for reaching the owner.
   */
  static with(
    source: CacheSource | (CacheOptions & RateLimitStoreOptions),
    options: RateLimitStoreOptions = {},
  ): new (limiter: object) => RateLimitStore {
    const setup = limiterOptionsOf(source, options)
    return class extends RateLimitStore {
      constructor(limiter: object) {
        super(limiter, setup)
      }
    }
  }

  /** The plugin calls this, with its own options. */
  constructor(limiter: object)
  /** @internal */
  constructor(limiter: object, setup: Setup)
  constructor(limiter: Limiter | undefined, setup: Setup = { prefix: '', cacheOptions: {} }) {
    if (typeof limiter !== 'object' || !limiter || !('timeWindow' in limiter)) {
      throw invalidOption(
        'Give @fastify/rate-limit the class: `store: RateLimitStore`, or `store: RateLimitStore.with(options)`.',
      )
    }
    const { prefix, cacheOptions, parent = '', opened = new Map<string, Counters>() } = setup
    const { timeWindow, max, continueExceeding, exponentialBackoff } = limiter
    const windowMs = typeof timeWindow === 'number' ? timeWindow : 0
    // Limiters that count in different ways must not meet, even across a deploy, because their entries differ.
    const way = [typeof timeWindow, !!continueExceeding, !!exponentialBackoff]
    this.#limiter = { timeWindow, continueExceeding, exponentialBackoff }
    this.#setup = { prefix, cacheOptions, parent, opened }
    this.#name = nameLimiter(cacheOptions, prefix, windowMs, max, ['fastify', parent, ...way])
    // A child opens its counters at its first request, because an application may have many idle routes.
    if (!parent) this.#counters()
  }

  /** Returns the store of a route that has its own limit, or of a limiter made through a decorator. */
  child(limiter: object): RateLimitStore {
    const { store, routeInfo } = limiter as Limiter
    // The plugin passes a limiter's own `store` on unused. It is the way to give that limiter a prefix.
    if (isStoreClass(store) && store !== this.constructor) return new store(limiter)
    const parent = this.#name.namespace
    return new RateLimitStore(limiter, { ...this.#setup, prefix: routeOf(routeInfo), parent })
  }

  /** Counts one request for the key, and starts a window if the key has none. */
  incr(key: string, callback: Callback, timeWindow: number, max: number): void {
    this.#name.noteUse()
    const { continueExceeding, exponentialBackoff } = this.#limiter
    const restartAbove = continueExceeding || exponentialBackoff ? max : Infinity
    this.#answer('incr', key, callback, timeWindow, async (counters) => {
      const hit: Hit = await counters.increment(key, timeWindow, restartAbove)
      if (!hit.restarted || continueExceeding) return hit
      // As in the plugin's own store, a backoff lengthens the wait that is reported, and not the window.
      const wait = timeWindow * 2 ** (hit.hits - max - 1)
      return { ...hit, remaining: Number.isSafeInteger(wait) ? wait : Number.MAX_SAFE_INTEGER }
    })
  }

  /** Reports the key's count and changes nothing. A key without a window has zeros. */
  read(key: string, callback: Callback, timeWindow: number): void {
    this.#answer('read', key, callback, timeWindow, (counters) => counters.read(key, timeWindow))
  }

  /** Takes one request off the key's count, but never below 0. A key without a window has zeros. */
  decr(key: string, callback: Callback, timeWindow: number): void {
    this.#answer('decr', key, callback, timeWindow, (counters) => counters.refund(key, timeWindow))
  }

  #answer(
    method: string,
    key: string,
    callback: Callback,
    timeWindow: number,
    work: (counters: Counters) => Promise<Count | undefined>,
  ): void {
    const run = async (): Promise<Count | undefined> => {
      checkWindow(timeWindow, this.#limiter)
      return work(this.#counters())
    }
    const rename = (error: unknown): unknown => failureOf(`RateLimitStore.${method}`, error)
    // A refusal makes no promise, because a flood's refusals all stay in memory until it ends.
    if (!hasRoom()) return process.nextTick(callback, rename(overloaded()))
    admit(key, run, rename).then(
      (count) =>
        callback(null, { current: count?.hits ?? 0, ttl: Math.ceil(count?.remaining ?? 0) }),
      callback,
    )
  }

  /** Stores with one name share one cache, so a limiter that is made for each request leaks none. */
  #counters(): Counters {
    const { namespace } = this.#name
    const { cacheOptions, opened } = this.#setup
    let counters = opened.get(namespace)
    if (counters) return counters
    const { timeWindow, continueExceeding, exponentialBackoff } = this.#limiter
    const lengthVaries = typeof timeWindow !== 'number'
    const options = { ...cacheOptions, namespace }
    counters =
      lengthVaries || continueExceeding || exponentialBackoff
        ? new MovableWindows(options, lengthVaries)
        : new RateCounters(options)
    opened.set(namespace, counters)
    return counters
  }
}

const isStoreClass = (store: unknown): store is new (limiter: object) => RateLimitStore =>
  typeof store === 'function' && store.prototype instanceof RateLimitStore

/** Names a route by all that Fastify tells routes apart by. The name is empty if there is no route. */
function routeOf({ method, url, constraints }: Limiter['routeInfo'] = {}): string {
  if (url === undefined) return ''
  return JSON.stringify([method, url, constraints], (_key, value: unknown) =>
    value instanceof RegExp ? String(value) : value,
  )
}

function checkWindow(given: unknown, { timeWindow }: Limiter): void {
  if (typeof timeWindow === 'number' && given !== timeWindow) {
    throw invalidOption(
      'The plugin did not pass its timeWindow. Run `npm install @fastify/rate-limit@latest`.',
    )
  }
  if (typeof given !== 'number' || Number.isNaN(given))
    throw invalidOption(`Option timeWindow must give milliseconds; got ${show(given)}.`)
}
