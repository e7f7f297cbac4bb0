/** One rate limiter's counters: a fixed window for each key, counted over all processes. */
import { type CacheOptions, clientOf, type Status } from '../worker/internal.js'
import { HostKey } from './keys.js'
import { justUnder, type Opened, openAdmitted, type StrictCache } from './source.js'

/** The state of one key's current window. */
export interface Count {
  hits: number
  /** Milliseconds until the window ends. */
  remaining: number
}

/** This class knows no framework. Its calls reject if the owner does not answer. */
export class RateCounters {
  readonly #options: CacheOptions
  #opened: Opened<number> | undefined

  /** The namespace in `options` must hold nothing but these counters. */
  constructor(options: CacheOptions) {
    this.#options = options
    this.#open()
  }

  /** Counts one hit, and starts a window if the key has none. */
  async increment(key: unknown, windowMs: number): Promise<Count> {
    // A window of no length has ended before the next hit. As a TTL, 0 would mean for ever.
    if (!(windowMs >= 1)) return { hits: 1, remaining: Math.floor(windowMs) || 0 }
    const status: Status<number> = {}
    const ttl = justUnder(Math.floor(windowMs))
    const hits = await this.#open().incr(keyOf(key), 1, { ttl, status })
    return { hits, remaining: status.remainingTTL ?? Infinity }
  }

  /** Resolves to undefined if the key has no current window. */
  async read(key: unknown): Promise<Count | undefined> {
    const entry = await this.#open().info(keyOf(key))
    const remaining = entry?.ttl ?? Infinity
    return entry && remaining >= 0 ? { hits: entry.value, remaining } : undefined
  }

  /** Takes back one hit. It never goes below 0, and never starts a window. */
  async decrement(key: unknown): Promise<void> {
    await clientOf(this.#open()).call('decrToZero', [keyOf(key)])
  }

  /** Takes back one hit, and resolves as `read` does. The two requests travel together and in order. */
  async refund(key: unknown): Promise<Count | undefined> {
    const [, count] = await Promise.all([this.decrement(key), this.read(key)])
    return count
  }

  async reset(key: unknown): Promise<void> {
    await this.#open().delete(keyOf(key))
  }

  async resetAll(): Promise<void> {
    await this.#open().clear()
  }

  /** Closes the cache. A request that arrives during a shutdown opens it again, and is counted. */
  async close(): Promise<void> {
    const opened = this.#opened
    this.#opened = undefined
    await opened?.close()
  }

  #open(): StrictCache<number> {
    return (this.#opened ??= openAdmitted(this.#options, { ttlAutopurge: true })).cache
  }
}

/** A number stays a number, because workers of release 0.1.0 count under it. */
export const keyOf = (key: unknown): string | number =>
  typeof key === 'number' ? key : new HostKey('', key).entryKey
