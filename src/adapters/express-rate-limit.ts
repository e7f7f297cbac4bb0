/** A store for express-rate-limit: a fixed window for each key, counted over all processes. */
import { digest } from '../common/digest.js'
import { checkOption, invalidOption, NAME, OBJECT, WAIT } from '../common/validate.js'
import { type CacheOptions, checkCacheOptions, clientOf, type Status } from '../worker/internal.js'
import { type CacheSource, isCache, type Opened, openSource, type StrictCache } from './source.js'

export interface RateLimitStoreOptions {
  /** Tells apart limiters that have the same window and the same limit. */
  prefix?: string
}

export interface RateLimitInfo {
  totalHits: number
  resetTime: Date
}

/**
 * The counters have a namespace of their own, whatever cache it is given, so that nothing else can
 * evict them. An owner that does not answer is a rejection, never a count of 0.
 */
export class RateLimitStore {
  /** express-rate-limit checks these to warn of a request that is counted twice. */
  readonly localKeys = false
  prefix: string

  readonly #options: CacheOptions
  #opened: Opened<number> | undefined
  #windowMs = 0

  /** Of a cache, it uses only the way to its owner. */
  constructor(
    source: CacheSource | (CacheOptions & RateLimitStoreOptions) = {},
    options: RateLimitStoreOptions = {},
  ) {
    checkOption('options', source, OBJECT)
    const { prefix = options.prefix, ...own } = (
      isCache(source) ? wayTo(source) : source
    ) as CacheOptions & RateLimitStoreOptions
    if (prefix !== undefined) checkOption('prefix', prefix, NAME)
    checkCacheOptions(own)
    this.prefix = prefix ?? ''
    this.#options = own
  }

  /** express-rate-limit calls it. */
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

  async increment(key: string): Promise<RateLimitInfo> {
    const status: Status<number> = {}
    const totalHits = await this.#cache.incr(key, 1, { ttl: this.#windowMs, status })
    return { totalHits, resetTime: inMs(status.remainingTTL) }
  }

  async get(key: string): Promise<RateLimitInfo | undefined> {
    const entry = await this.#cache.info(key)
    return entry && (entry.ttl ?? 0) >= 0
      ? { totalHits: entry.value, resetTime: inMs(entry.ttl) }
      : undefined
  }

  /** A failure only leaves the count too high. Some releases of the host would not catch it. */
  async decrement(key: string): Promise<void> {
    const client = clientOf(this.#cache)
    await client.call('decrToZero', [client.key(key)]).catch(() => {})
  }

  async resetKey(key: string): Promise<void> {
    await this.#cache.delete(key)
  }

  async resetAll(): Promise<void> {
    await this.#cache.clear()
  }

  async shutdown(): Promise<void> {
    await this.#opened?.close()
  }

  get #cache(): StrictCache<number> {
    if (!this.#opened) throw invalidOption('The RateLimitStore has not been given to a limiter.')
    return this.#opened.cache
  }
}

/** The last moment that a Date can hold stands for a window without end. */
const inMs = (ms = Infinity): Date => new Date(Math.min(Math.ceil(Date.now() + ms), 8.64e15))

function wayTo(cache: object): CacheOptions {
  const { namespace, mode, name, autostart, timeout, connectTimeout } = clientOf(cache).options
  return { namespace, mode, name, autostart, timeout, connectTimeout }
}
