import { openClient } from './wiring/connect.js'
import { Cache } from './worker/cache.js'
import type { Failsafe } from './worker/caller.js'
import { clientOf } from './worker/client-of.js'
import type { CacheOptions } from './worker/options.js'

type Rejecting<V, K> = CacheOptions<V, K> & { failsafe: 'reject' }

/**
 * A namespace of the LRU cache that the processes of this application share.
 *
 * `V` is the type of the values. `F` is `'reject'` for a cache with `failsafe: 'reject'`, whose
 * results then lose their `| undefined`. `K` is the type of the keys.
 */
export class SharedCache<
  V = unknown,
  F extends Failsafe = 'resolve',
  K = string | number,
> extends Cache<V, F, K> {
  /** Throws if an option is bad. It does not wait for the owner: calls do. */
  constructor(...[options]: [F] extends ['reject'] ? [Rejecting<V, K>] : [CacheOptions<V, K>?]) {
    super(openClient(options))
  }

  /** Resolves once the owner has the namespace's settings, and rejects if it cannot be reached. */
  static open<V = unknown, K = string | number>(
    options: Rejecting<V, K>,
  ): Promise<SharedCache<V, 'reject', K>>
  static open<V = unknown, K = string | number>(
    options?: CacheOptions<V, K>,
  ): Promise<SharedCache<V, 'resolve', K>>
  static async open(options?: CacheOptions): Promise<unknown> {
    const cache = new this(options)
    try {
      await clientOf(cache).callOrThrow('ping', [])
      return cache
    } catch (error) {
      await cache.close()
      throw error
    }
  }
}
