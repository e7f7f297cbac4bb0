/**
 * lru-cache-for-clusters-as-promised 1.5 to 1.7, on hivecache. docs/migrating.md lists where the two
 * differ.
 */
import cluster from 'node:cluster'
import { isMainThread } from 'node:worker_threads'
import { type CacheError, isUnanswered, messageOf, warn } from '../common/errors.js'
import { MAX_COMPAT_KEY_LENGTH } from '../common/limits.js'
import { charged, checkRoom, Cost } from '../common/pending.js'
import { chooseTarget } from '../wiring/choose-target.js'
import { openClient } from '../wiring/connect.js'
import { host } from '../wiring/host.js'
import { DirectChannel } from '../worker/internal.js'
import { Commands, type Dumped, execute } from './commands.js'
import { type Options, toSettings } from './options.js'
import { localPort, remotePort } from './port.js'
import { allViews, type View, viewOf } from './views.js'

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as the old package's types have it
type Value = any

/** Under PM2's cluster mode the primary is PM2 itself. */
const hasOwnPrimary = (): boolean => process.env.exec_mode !== 'cluster_mode'

// Loading the old package in the primary was enough to serve workers, so loading this one is too.
if (isMainThread && cluster.isPrimary) host()

const warned = new Set<string>()

/**
 * Does nothing, and returns `true`. Loading this module in the primary has already started the owner.
 */
export const init = (): boolean => true

/**
 * A replacement for the class of lru-cache-for-clusters-as-promised. Load this module in the cluster's
 * primary as well as in the workers. The type parameters are the types of the values that it stores.
 *
 * @example
 * const LRUCache = require('hivecache/compat')
 * const cache = new LRUCache({ namespace: 'users', max: 1000, maxAge: 60_000 })
 * await cache.set('name', 'Ada')
 * await cache.get('name') // 'Ada'
 */
export default class LRUCacheForClustersAsPromised<A = Value, B = never, C = never, D = never> {
  /** The name under which processes share this cache. Default: `'default'`. */
  readonly namespace: string
  /** Milliseconds that a worker waits for an answer. Default: 100. */
  readonly timeout: number
  /** Whether a call that times out resolves to `undefined` or rejects. Default: `'resolve'`. */
  failsafe: 'resolve' | 'reject'
  /** Decodes values for `getObject` and `mGetObjects`. Default: `JSON.parse`. */
  parse: (text: string) => Value
  /** Encodes values for `setObject` and `mSetObjects`. Default: `JSON.stringify`. */
  stringify: (value: Value) => string

  readonly #commands: Commands
  readonly #local: boolean

  /** Opens the namespace, and creates it if need be. Throws if `max`, `maxAge` or `prune` is invalid. */
  constructor(options: Options = {}) {
    this.namespace = options.namespace || 'default'
    this.timeout = options.timeout || 100
    this.failsafe = options.failsafe === 'reject' ? 'reject' : 'resolve'
    this.parse = options.parse || JSON.parse
    this.stringify = options.stringify || JSON.stringify
    const settings = toSettings(options)
    warnOfFunctions(options)

    const target = chooseTarget(hasOwnPrimary() ? { mode: 'cluster' } : {})
    const client = openClient(
      {
        namespace: String(this.namespace),
        timeout: this.timeout > 0 ? Number(this.timeout) : 1,
        // Only a daemon is worth waiting for. A primary is there from the start or not at all.
        connectTimeout: target.mode === 'daemon' ? undefined : 0,
        failsafe: 'reject',
      },
      target,
    )
    client.maxKeyLength = MAX_COMPAT_KEY_LENGTH
    client.checksRoom = false
    const { channel } = client
    channel
      .declare(settings, { maxSize: Infinity })
      .catch((error: CacheError) => warn(error.code, messageOf(error)))
    const port = channel instanceof DirectChannel ? localPort(channel.session) : remotePort(client)
    this.#local = port.local
    this.#commands = new Commands(port, () => (port.local ? this.getCache() : this))
  }

  /** Does nothing, and returns `true`. Loading this module in the primary is enough. */
  static readonly init = init

  /** Creates a cache, and resolves to it once its namespace exists. */
  static async getInstance(options?: Options): Promise<LRUCacheForClustersAsPromised> {
    const cache = new LRUCacheForClustersAsPromised({ ...options })
    await cache.length()
    return cache
  }

  /** A synchronous view of every namespace, by name. Throws in a cluster worker. */
  static getAllCaches(): Record<string, View> {
    if (cluster.isWorker) throw notInPrimary()
    return allViews
  }

  /** A synchronous view of this namespace, shaped like lru-cache 6. Throws outside the primary. */
  getCache(): View {
    if (!this.#local) throw notInPrimary()
    return viewOf(String(this.namespace))
  }

  /** Runs a method of lru-cache 6 by its name. */
  execute(command: string, ...args: unknown[]): Promise<Value> {
    // This does not await, because a suspended function would keep the arguments in memory, uncharged.
    try {
      checkRoom()
      const result = execute(this.#commands, command, args)
      if (!(result instanceof Promise)) return Promise.resolve(result)
      return (this.#local ? charged(Cost.steps, () => result) : result).catch(this.#failed)
    } catch (error) {
      return Promise.reject(error)
    }
  }

  readonly #failed = (cause: unknown): undefined => {
    if (!isUnanswered(cause)) throw cause
    if (this.failsafe !== 'reject') return undefined
    throw Object.assign(new Error('Timed out in isFailed()', { cause }), { code: cause.code })
  }

  /**
   * Stores a value for `maxAge` milliseconds (default: the cache's). Resolves to whether it was stored.
   */
  set(key: unknown, value: A | B | C | D, maxAge?: number): Promise<Value> {
    return this.execute('set', key, value, maxAge)
  }

  /** Resolves to the key's value, or `undefined`, and marks the key as recently used. */
  get(key: unknown): Promise<A | B | C | D | string | number> {
    return this.execute('get', key)
  }

  /** Like `set`, but stores the text that `stringify` makes of the value. */
  async setObject(key: unknown, value: unknown, maxAge?: number): Promise<Value> {
    checkRoom()
    return this.execute('set', key, this.stringify(value), maxAge)
  }

  /** Like `get`, but decodes the stored text with `parse`. */
  async getObject(key: unknown): Promise<Value> {
    const text = (await this.execute('get', key)) as string | undefined
    return text ? this.parse(text) : undefined
  }

  /** Deletes the key. */
  del(key: unknown): Promise<void> {
    return this.execute('del', key)
  }

  /** Reads several keys. Resolves to an object that maps each key to its value. */
  mGet(keys: readonly unknown[]): Promise<Record<string, Value>> {
    return this.execute('mGet', keys)
  }

  /** Stores each property of `pairs` as an entry, for `maxAge` milliseconds (default: the cache's). */
  mSet(pairs: object, maxAge?: number): Promise<void> {
    return this.execute('mSet', pairs, maxAge)
  }

  /** Like `mGet`, but decodes each value with `parse`. Missing keys are left out. */
  async mGetObjects(keys: readonly unknown[]): Promise<Record<string, Value>> {
    const texts = (await this.execute('mGet', keys)) as Record<string, string>
    if (!texts) return texts
    const found = Object.entries(texts).filter(([, text]) => text !== undefined)
    return mapValues(found, this.parse)
  }

  /** Like `mSet`, but encodes each value with `stringify`. */
  async mSetObjects(pairs: object, maxAge?: number): Promise<void> {
    return this.mSet(mapValues(Object.entries(pairs), this.stringify), maxAge)
  }

  /** Deletes several keys. */
  mDel(keys: readonly unknown[]): Promise<void> {
    return this.execute('mDel', keys)
  }

  /** Like `get`, but does not mark the key as recently used. */
  peek(key: unknown): Promise<A | B | C | D | string | number> {
    return this.execute('peek', key)
  }

  /** Whether the key has an unexpired entry. It does not mark the key as recently used. */
  has(key: unknown): Promise<boolean> {
    return this.execute('has', key)
  }

  /** Adds `amount` (default: 1) atomically, and resolves to the sum. A missing key counts as 0. */
  incr(key: unknown, amount?: number): Promise<number> {
    return this.execute('incr', key, amount)
  }

  /**
   * Subtracts `amount` (default: 1) atomically, and resolves to the result. A missing key counts as 0.
   */
  decr(key: unknown, amount?: number): Promise<number> {
    return this.execute('decr', key, amount)
  }

  /** Deletes every entry in the namespace. */
  reset(): Promise<void> {
    return this.execute('reset')
  }

  /** Lists the keys, most recently used first, including expired ones that have not been dropped yet. */
  keys(): Promise<Value[]> {
    return this.execute('keys')
  }

  /**
   * Lists the values, most recently used first, including expired ones that have not been dropped yet.
   */
  values(): Promise<Value[]> {
    return this.execute('values')
  }

  /** Lists the unexpired entries in lru-cache 6's dump format, which `execute('load', dump)` takes. */
  dump(): Promise<Dumped[]> {
    return this.execute('dump')
  }

  /** Drops the expired entries. */
  prune(): Promise<void> {
    return this.execute('prune')
  }

  /** The number of entries. It always equals `itemCount()`, because the `length` option is ignored. */
  length(): Promise<number> {
    return this.execute('length')
  }

  /** The number of entries. */
  itemCount(): Promise<number> {
    return this.execute('itemCount')
  }

  /**
   * The older name of {@link allowStale}.
   *
   * @deprecated Use `allowStale`.
   */
  stale(stale?: boolean): Promise<boolean> {
    return this.allowStale(stale)
  }

  /** Sets the `stale` option if an argument is given. Resolves to the current setting. */
  allowStale(stale?: boolean): Promise<boolean> {
    return this.execute('allowStale', stale)
  }

  /** Sets the most entries if an argument is given; 0 means no limit. Resolves to the current limit. */
  max(max?: number): Promise<number> {
    return this.execute('max', max)
  }

  /**
   * Sets the TTL of later writes, in milliseconds, if an argument is given. Resolves to the current
   * TTL.
   */
  maxAge(maxAge?: number): Promise<number> {
    return this.execute('maxAge', maxAge)
  }
}

function mapValues<T>(
  pairs: Array<[string, T]>,
  map: (value: T) => unknown,
): Record<string, unknown> {
  return Object.fromEntries(pairs.map(([key, value]) => [key, map(value)]))
}

function notInPrimary(): Error {
  return new Error(
    'LRUCacheForClustersAsPromised.getAllCaches() should only be called from the master thread.',
  )
}

function warnOnce(code: string, message: string): void {
  if (!warned.has(code)) warn(code, message)
  warned.add(code)
}

/**
 * Warns that `length` and `dispose` are ignored. The old package documents them as unsupported, yet in
 * a primary it passed them to lru-cache.
 */
function warnOfFunctions({
  length,
  dispose,
}: Options & { length?: unknown; dispose?: unknown }): void {
  if (cluster.isWorker || ![length, dispose].some((it) => typeof it === 'function')) return
  warnOnce(
    'HIVECACHE_COMPAT',
    'hivecache/compat ignores the options length and dispose. SharedCache has sizeCalculation and dispose.',
  )
}
