/** What a user gives to a rate limiter's store, whichever its framework. */
import { checkOption, NAME, OBJECT } from '../common/validate.js'
import { type CacheOptions, checkCacheOptions, clientOf } from '../worker/internal.js'
import { type CacheSource, isCache } from './source.js'

/** Options for a `RateLimitStore`. */
export interface RateLimitStoreOptions {
  /**
   * Names the limiter. Limiters with the same prefix, window and limit share their counters. Without a
   * prefix, those with the same window and limit are told apart by the order of their creation.
   */
  prefix?: string
}

export interface LimiterOptions {
  /** Empty if the user gave none. */
  readonly prefix: string
  readonly cacheOptions: CacheOptions
}

/** Checks a store's arguments. The prefix may be in either of them. */
export function limiterOptionsOf(
  source: CacheSource | (CacheOptions & RateLimitStoreOptions),
  options: RateLimitStoreOptions,
): LimiterOptions {
  checkOption('options', source, OBJECT)
  const { prefix = options.prefix, ...cacheOptions } = (
    isCache(source) ? connectionOptionsOf(source) : source
  ) as CacheOptions & RateLimitStoreOptions
  if (prefix !== undefined) checkOption('prefix', prefix, NAME)
  checkCacheOptions(cacheOptions)
  return { prefix: prefix ?? '', cacheOptions }
}

function connectionOptionsOf(cache: object): CacheOptions {
  const { namespace, mode, name, autostart, timeout, connectTimeout } = clientOf(cache).options
  return { namespace, mode, name, autostart, timeout, connectTimeout }
}
