/** Opens the cache behind an adapter, from a user's SharedCache or from options. */
import { isRecord } from '../common/validate.js'
import { SharedCache } from '../shared-cache.js'
import { Cache, type CacheOptions, checkCacheOptions, clientOf } from '../worker/internal.js'

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- any SharedCache will do
type AnyCache = SharedCache<any, any, any>

/** A `SharedCache`, or the options from which an adapter creates its own. */
export type CacheSource = CacheOptions | AnyCache

export type StrictCache<V> = Cache<V, 'reject', string | number>

/**
 * The `timeout` of an adapter whose user gave none. A cache's own default is short, because a timeout
 * there is only a miss. Here it fails a request, so an adapter waits out a pause of the owner.
 */
export const ADAPTER_TIMEOUT = 5000

export interface Opened<V> {
  /** This cache rejects when the owner does not answer, whatever `failsafe` the user chose. */
  readonly cache: StrictCache<V>
  /** Closes the cache if it was created here. A user's own SharedCache stays open. */
  close(this: void): Promise<void>
}

export const isCache = (source: unknown): source is AnyCache =>
  typeof source === 'object' && source !== null && clientOf(source) !== undefined

/** `defaults` apply only to a cache that is made here. */
export function openSource<V>(source: CacheSource, defaults: CacheOptions): Opened<V> {
  if (isCache(source)) {
    const client = clientOf(source).rejecting(Infinity, ADAPTER_TIMEOUT)
    return { cache: new Cache(client), close: async () => {} }
  }
  checkCacheOptions(source)
  const namespace = source.namespace ?? defaults.namespace
  const cache = new SharedCache<unknown, 'reject'>({
    ...defaults,
    ...source,
    namespace,
    timeout: source.timeout ?? ADAPTER_TIMEOUT,
    failsafe: 'reject',
  })
  return { cache: cache as unknown as StrictCache<V>, close: () => cache.close() }
}

/** Like `openSource`, for an adapter whose calls all go through `admit`. Their steps are not refused. */
export function openAdmitted<V>(source: CacheSource, defaults: CacheOptions): Opened<V> {
  const opened = openSource<V>(source, defaults)
  clientOf(opened.cache).checksRoom = false
  return opened
}

/** Copies options that are used again later, when the caller may have changed them. */
export const keepSource = (source: CacheSource): CacheSource =>
  isRecord(source) && !isCache(source) ? { ...(source as CacheOptions) } : source

/** Read options that override the namespace's: never return an expired entry, and never extend a TTL. */
export const FRESH = { allowStale: false, updateAgeOnGet: false, updateAgeOnHas: false }
/**
 * The TTL of something that has ended once `ms` have passed. An entry is still fresh at the very end of
 * its TTL, which shows under fake timers.
 */
export const justUnder = (ms: number): number => ms - 2 ** -10
/** Write options that apply the library's TTL even if the namespace has `noUpdateTTL`. */
export const withTTL = (ttl: number | undefined): { ttl?: number; noUpdateTTL: false } => ({
  ttl,
  noUpdateTTL: false,
})
