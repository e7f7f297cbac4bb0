import { openClient } from './wiring/connect.js'
import { Cache } from './worker/cache.js'
import type { Failsafe } from './worker/caller.js'
import { clientOf } from './worker/client-of.js'
import { type CacheOptions, ownCacheOptions } from './worker/options.js'

type Rejecting<V, K> = CacheOptions<V, K> & { failsafe: 'reject' }

/**
 * This adds no value to `Failsafe`. It is there for the compiler to print when it refuses
 * `SharedCache<string, User>`, which is how a Map or an lru-cache is written.
 */
type Hint<Text> = 'resolve' & { hint: Text }

/**
 * A namespace of the LRU cache that the processes of this application share. One process, the owner,
 * stores the entries, and the others are its clients.
 *
 * Caches with the same `namespace` are one cache, and so are all caches that give none. Give each kind
 * of data a `namespace` of its own.
 *
 * The type of the values comes first: write `SharedCache<User>`, not `SharedCache<string, User>`. `F` is
 * `'reject'` for a cache with `failsafe: 'reject'`, whose results then lose their `| undefined`. `K` is
 * the type of the keys, as in `SharedCache<User, 'resolve', string>`.
 *
 * @example
 * ```ts
 * const users = new SharedCache<{ name: string }>({ namespace: 'users', max: 10_000, ttl: 60_000 })
 * await users.set('7', { name: 'Ada' })
 * await users.get('7') // { name: 'Ada' }, in every process that has the same owner
 * ```
 */
export class SharedCache<
  V = unknown,
  F extends Failsafe | Hint<'Write SharedCache<Value>, not SharedCache<Key, Value>'> = 'resolve',
  K = string | number,
> extends Cache<V, F, K> {
  /**
   * Write `new SharedCache<User>({ namespace: 'users' })`: the type of the values comes first, and all
   * caches without a `namespace` share their entries and settings.
   *
   * Throws if an option is bad or unknown. The constructor does not wait for the owner; calls do. To
   * wait for the connection, use {@link SharedCache.open}.
   */
  constructor(...[options]: 'resolve' extends F ? [CacheOptions<V, K>?] : [Rejecting<V, K>]) {
    super(openClient(ownCacheOptions(options)))
  }

  /**
   * Creates a cache whose calls reject when the owner does not answer. Resolves once the owner has
   * the namespace's settings, and rejects if the owner cannot be reached.
   */
  static open<V = unknown, K = string | number>(
    options: Rejecting<V, K>,
  ): Promise<SharedCache<V, 'reject', K>>
  /**
   * Creates a cache. Resolves once the owner has the namespace's settings, and rejects if the owner
   * cannot be reached, whatever `failsafe` says.
   */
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
