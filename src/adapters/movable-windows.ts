/**
 * One rate limiter's counters, for windows whose end is not known when they start: a hit over the limit
 * restarts the window, or each request brings its own length. A TTL cannot express that, so an entry
 * holds its window's start, and each change is a compare-and-set. Fixed windows are in rate-counters.ts.
 */
import type { CacheOptions } from '../worker/internal.js'
import { type Count, keyOf } from './rate-counters.js'
import { FRESH, openAdmitted, type StrictCache, withTTL } from './source.js'

/** The start is by the wall clock, which all processes have in common. */
type Window = [hits: number, start: number]

export interface Hit extends Count {
  /** Whether the hit restarted a window that was open. */
  restarted?: boolean
}

/** Bounds the counters that cannot expire, unless the options give a bound. */
const MAX_KEYS = 100_000

/** This class knows no framework. Its calls reject if the owner does not answer. */
export class MovableWindows {
  readonly #cache: StrictCache<Window>
  readonly #lengthVaries: boolean

  /** The namespace in `options` must hold nothing but these counters. */
  constructor(options: CacheOptions, lengthVaries: boolean) {
    const max = options.max ?? (lengthVaries && !options.maxSize ? MAX_KEYS : undefined)
    this.#cache = openAdmitted<Window>({ ...options, max }, { ttlAutopurge: true }).cache
    this.#lengthVaries = lengthVaries
  }

  /** Counts one hit. It starts a window if the key has none, or if the count is then above `restartAbove`. */
  async increment(key: unknown, windowMs: number, restartAbove: number): Promise<Hit> {
    let count!: Hit
    const withHit = (stored: Window | undefined): Window => {
      const now = Date.now()
      const open = countOf(stored, windowMs, now)
      const hits = (open?.hits ?? 0) + 1
      const start = !open || hits > restartAbove ? now : stored![1]
      count = {
        hits,
        remaining: windowMs - (now - start),
        restarted: !!open && hits > restartAbove,
      }
      return [hits, start]
    }
    // A window that has ended for this request may still be open for one that brings a greater length.
    const ttl = this.#lengthVaries ? 0 : Math.max(windowMs, 1)
    await this.#cache.update(keyOf(key), withHit, withTTL(ttl))
    return count
  }

  /** Resolves to undefined if the key has no current window. */
  async read(key: unknown, windowMs: number): Promise<Count | undefined> {
    return countOf(await this.#cache.get(keyOf(key), FRESH), windowMs, Date.now())
  }

  /** Takes back one hit, and resolves as `read` does. It never goes below 0, and never starts a window. */
  async refund(key: unknown, windowMs: number): Promise<Count | undefined> {
    let count: Count | undefined
    await this.#cache.update(keyOf(key), (stored) => {
      count = countOf(stored, windowMs, Date.now())
      if (!stored || !count?.hits) return stored
      return [--count.hits, stored[1]]
    })
    return count
  }
}

function countOf(stored: Window | undefined, windowMs: number, now: number): Count | undefined {
  if (!stored) return undefined
  const [hits, start] = stored
  return start + windowMs > now ? { hits, remaining: windowMs - (now - start) } : undefined
}
