/** What every adapter takes: a cache, or the options for one of its own. */
import { SharedCache } from '../shared-cache.js'
import { Cache, type CacheOptions, checkCacheOptions, clientOf } from '../worker/internal.js'

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- any SharedCache will do
type AnyCache = SharedCache<any, any, any>

export type CacheSource = CacheOptions | AnyCache

export type StrictCache<V> = Cache<V, 'reject', string>

export interface Opened<V> {
  /** It rejects when the owner does not answer, whatever `failsafe` the user chose. */
  readonly cache: StrictCache<V>
  /** Leaves a user's own instance open. */
  close(this: void): Promise<void>
}

export const isCache = (source: unknown): source is AnyCache =>
  typeof source === 'object' && source !== null && clientOf(source) !== undefined

/** `defaults` apply only to a cache that is made here. */
export function openSource<V>(source: CacheSource, defaults: CacheOptions): Opened<V> {
  if (isCache(source))
    return { cache: new Cache(clientOf(source).rejecting()), close: async () => {} }
  checkCacheOptions(source)
  const namespace = source.namespace ?? defaults.namespace
  const cache = new SharedCache<unknown, 'reject'>({
    ...defaults,
    ...source,
    namespace,
    failsafe: 'reject',
  })
  return { cache: cache as unknown as StrictCache<V>, close: () => cache.close() }
}

/** Expired entries are no answer to a host, and a write sets the TTL that the host asked for. */
export const FRESH = { allowStale: false, updateAgeOnGet: false, updateAgeOnHas: false }
export const withTTL = (ttl: number | undefined): { ttl?: number; noUpdateTTL: false } => ({
  ttl,
  noUpdateTTL: false,
})
