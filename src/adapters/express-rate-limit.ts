/** A store for express-rate-limit: a fixed window for each key, counted over all processes. */
import { digest } from '../common/digest.js'
import { checkOption, invalidOption, NAME, OBJECT, WAIT } from '../common/validate.js'
import { type CacheOptions, checkCacheOptions, clientOf, type Status } from '../worker/internal.js'
import { type CacheSource, isCache, type Opened, openSource, type StrictCache } from './source.js'

/** Options for a `RateLimitStore`. */
export interface RateLimitStoreOptions {
  /**
   * Separates limiters with the same window and limit, which otherwise share counters. Default: none.
   */
  prefix?: string
}

/** The state of one key's current window. */
export interface RateLimitInfo {
  /** The number of requests counted in this window, over all processes. */
  totalHits: number
  /** When this window ends. */
  resetTime: Date
}

/**
 * A store for express-rate-limit that counts requests over all processes. The counters have a namespace
 * of their own, so that other entries cannot evict them. If the owner does not answer, the call rejects
 * rather than report a count of 0.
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
  #opened: Opened<number> | undefined
  #windowMs = 0

  /**
   * Takes cache options or a `SharedCache`. From a `SharedCache` it uses only the namespace's name and
   * the options for reaching the owner.
   */
  constructor(
    source: CacheSource | (CacheOptions & RateLimitStoreOptions) = {},
    options: RateLimitStoreOptions = {},
  ) {
    checkOption('options', source, OBJECT)
    const { prefix = options.prefix, ...own } = (
      isCache(source) ? connectionOptionsOf(source) : source
    ) as CacheOptions & RateLimitStoreOptions
    if (prefix !== undefined) checkOption('prefix', prefix, NAME)
    checkCacheOptions(own)
    this.prefix = prefix ?? ''
    this.#options = own
  }

  /** Opens the counters' namespace. express-rate-limit calls this once, with the limiter's options. */
  init({ windowMs, limit }: { windowMs: number; limit?: unknown }): void {
    checkOption('windowMs', windowMs, WAIT)
    if (this.#opened) throw invalidOption('Each limiter needs its own RateLimitStore.')
    const identity = [
      this.#options.namespace ?? 'default',
      this.prefix,
      windowMs,
      typeof limit === 'number' ? limit : 0,
    ]
    const namespace = `rate-limit/${windowMs}ms/${digest(JSON.stringify(identity), 12)}`
    this.#opened = openSource({ ...this.#options, namespace }, { ttlAutopurge: true })
    this.#windowMs = windowMs
    this.prefix = `${namespace}:`
  }

  /** Counts one request for the key, and starts a window if the key has none. */
  async increment(key: string): Promise<RateLimitInfo> {
    const status: Status<number> = {}
    const totalHits = await this.#cache.incr(key, 1, { ttl: this.#windowMs, status })
    return { totalHits, resetTime: inMs(status.remainingTTL) }
  }

  /** The key's count and reset time, or `undefined` if it has no current window. */
  async get(key: string): Promise<RateLimitInfo | undefined> {
    const entry = await this.#cache.info(key)
    return entry && (entry.ttl ?? 0) >= 0
      ? { totalHits: entry.value, resetTime: inMs(entry.ttl) }
      : undefined
  }

  /**
   * Takes one request off the key's count, but never below 0. A failure is ignored: it only leaves the
   * count too high, and some releases of express-rate-limit would not catch the rejection.
   */
  async decrement(key: string): Promise<void> {
    const client = clientOf(this.#cache)
    await client.call('decrToZero', [client.key(key)]).catch(() => {})
  }

  /** Deletes the key's counter. */
  async resetKey(key: string): Promise<void> {
    await this.#cache.delete(key)
  }

  /** Deletes all of this limiter's counters. */
  async resetAll(): Promise<void> {
    await this.#cache.clear()
  }

  /** Closes the cache that the store opened. A `SharedCache` that you gave it stays open. */
  async shutdown(): Promise<void> {
    await this.#opened?.close()
  }

  get #cache(): StrictCache<number> {
    if (!this.#opened) throw invalidOption('The RateLimitStore has not been given to a limiter.')
    return this.#opened.cache
  }
}

/** The date `ms` from now. The latest possible Date stands for a window that never ends. */
const inMs = (ms = Infinity): Date => new Date(Math.min(Math.ceil(Date.now() + ms), 8.64e15))

function connectionOptionsOf(cache: object): CacheOptions {
  const { namespace, mode, name, autostart, timeout, connectTimeout } = clientOf(cache).options
  return { namespace, mode, name, autostart, timeout, connectTimeout }
}
