/** A store for express-rate-limit. The counting is in rate-counters.ts. */
import { show, warn } from '../common/errors.js'
import { invalidOption } from '../common/validate.js'
import type { CacheOptions } from '../worker/internal.js'
import { admit, failureOf } from './failures.js'
import { type LimiterName, nameLimiter } from './limiter-names.js'
import { limiterOptionsOf, type RateLimitStoreOptions } from './limiter-options.js'
import { type Count, RateCounters } from './rate-counters.js'
import type { CacheSource } from './source.js'

export type { RateLimitStoreOptions }

/** The state of one key's current window. */
export interface RateLimitInfo {
  /** The number of requests counted in this window, over all processes. */
  totalHits: number
  /** When this window ends. */
  resetTime: Date
}

/**
 * A store for express-rate-limit that counts requests over all processes. The counters have a namespace
 * of their own, so that other entries cannot evict them. If the owner does not answer within `timeout`
 * (default: 5 s), the call rejects rather than report a count of 0.
 *
 * @example
 * app.use(rateLimit({ windowMs: 60_000, limit: 100, store: new RateLimitStore() }))
 */
export class RateLimitStore {
  /**
   * False, because processes share the counters. express-rate-limit reads this and `prefix` to warn of
   * a request that is counted twice.
   */
  readonly localKeys = false
  /** The `prefix` option until `init` is called, and then a prefix that identifies the counters. */
  prefix: string

  readonly #options: CacheOptions
  #name: LimiterName | undefined
  #counters: RateCounters | undefined
  #windowMs = 0

  /**
   * Takes cache options or a `SharedCache`. From a `SharedCache` it uses only the namespace's name and
   * the options for reaching the owner.
   */
  constructor(
    source: CacheSource | (CacheOptions & RateLimitStoreOptions) = {},
    options: RateLimitStoreOptions = {},
  ) {
    const { prefix, cacheOptions } = limiterOptionsOf(source, options)
    this.prefix = prefix
    this.#options = cacheOptions
  }

  /** Opens the counters' namespace. express-rate-limit calls this once, with the limiter's options. */
  init(options: { windowMs: number; limit?: unknown }): void {
    // Version 6 calls the limit `max`.
    const { windowMs, max, limit = max } = options as typeof options & { max?: unknown }
    // The window may be text from the environment.
    this.#windowMs = Number(windowMs)
    if (!(this.#windowMs >= 1)) {
      const problem = `Option windowMs must be 1 or more milliseconds; got ${show(windowMs)}.`
      warn('ERR_CACHE_INVALID_OPTION', `${problem} This limiter counts each request as the first.`)
    }
    // Limiters that are given one store share its counters. express-rate-limit warns of that itself.
    if (this.#counters) return
    this.#name = nameLimiter(this.#options, this.prefix, this.#windowMs, limit)
    const { namespace } = this.#name
    this.#counters = new RateCounters({ ...this.#options, namespace })
    this.prefix = `${namespace}:`
  }

  /** Counts one request for the key, and starts a window if the key has none. */
  increment(key: string): Promise<RateLimitInfo> {
    this.#name?.noteUse()
    return this.#use('increment', key, (counters) =>
      counters.increment(key, this.#windowMs).then(infoOf),
    )
  }

  /**
   * Calls back with an error that says what to install. Only express-rate-limit 5 and older call this,
   * and they do not tell a store its window.
   */
  incr(_key: string, callback: (error: Error) => void): void {
    callback(
      invalidOption(
        'RateLimitStore needs express-rate-limit 6 or later. Run `npm install express-rate-limit@latest`.',
      ),
    )
  }

  /** The key's count and reset time, or `undefined` if it has no current window. */
  get(key: string): Promise<RateLimitInfo | undefined> {
    return this.#use('get', key, (counters) =>
      counters.read(key).then((count) => count && infoOf(count)),
    )
  }

  /**
   * Takes one request off the key's count, but never below 0. A failure does not reject: it only leaves
   * the count too high, and some releases of express-rate-limit would not catch the rejection.
   */
  decrement(key: string): Promise<void> {
    const decrementing = this.#use('decrement', key, (counters) => counters.decrement(key))
    return this.#counters ? decrementing.catch(ignore) : decrementing
  }

  /** Deletes the key's counter. */
  resetKey(key: string): Promise<void> {
    return this.#use('resetKey', key, (counters) => counters.reset(key))
  }

  /** Deletes all of this limiter's counters. */
  resetAll(): Promise<void> {
    return this.#use('resetAll', undefined, (counters) => counters.resetAll())
  }

  /**
   * Closes the cache that the store opened. The counters stay, for the other processes, and a
   * `SharedCache` that you gave it stays open.
   */
  async shutdown(): Promise<void> {
    this.#name?.release()
    await this.#counters?.close()
  }

  /** Calls {@link shutdown} at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown()
  }

  #use<T>(method: string, key: unknown, work: (counters: RateCounters) => Promise<T>): Promise<T> {
    const counters = this.#counters
    if (!counters)
      return Promise.reject(invalidOption('The RateLimitStore has not been given to a limiter.'))
    return admit(
      key,
      () => work(counters),
      (error) => failureOf(`RateLimitStore.${method}`, error),
    )
  }
}

/** The latest possible Date stands for a window that never ends. */
const ignore = (): void => {}

const infoOf = ({ hits, remaining }: Count): RateLimitInfo => ({
  totalHits: hits,
  resetTime: new Date(Math.min(Math.ceil(Date.now() + remaining), 8.64e15)),
})
