/**
 * The methods that users call. Each checks its arguments and hands over to the client. They may throw,
 * because `publishOperations` turns that into a rejection.
 */
import { CacheError, show } from '../common/errors.js'
import {
  checkArgument,
  checked,
  checkOption,
  checkOptions,
  copyOptions,
  DURATION,
  FUNCTION,
  NAME,
  rule,
} from '../common/validate.js'
import { READ_SCHEMA, text } from '../protocol/guards.js'
import type { NamespaceStats, ReadParams } from '../protocol/messages.js'
import { pickSettings, SETTING_SCHEMA, type Settings } from '../protocol/settings.js'
import { decoded, type Failsafe, type Mode } from './caller.js'
import type { Client, ClientStats } from './client.js'
import { exposeClient, refuseOlderCallers } from './client-of.js'
import { publishOperations } from './events/diagnostics.js'
import { CacheEmitter } from './events/emitter.js'
import { fetch, getOrSet } from './fetch/fetch.js'
import { memoize, type MemoizeOptions } from './fetch/memoize.js'
import type { FetchOptions, Loader, LoaderDetails } from './fetch/options.js'
import * as batches from './methods/batches.js'
import {
  type CounterOptions,
  READ_OPTIONS,
  type ReadOptions,
  readParams,
  type SetOptions,
  WRITE_OPTIONS,
  type WriteOptions,
} from './methods/call-options.js'
import { dump, type DumpEntry, load, toInfo } from './methods/dumps.js'
import { entriesOf, iterate, keysOf, list, search, valuesOf } from './methods/listings.js'
import { read } from './methods/reads.js'
import * as writes from './methods/writes.js'

/** A method's result: with `failsafe: 'resolve'`, it is `undefined` when the owner does not answer. */
export type Answer<T, F extends Failsafe> = Promise<F extends 'reject' ? T : T | undefined>

/**
 * The result of `stats()`: the namespace's counts over all processes, and under `client` this
 * instance's own. With `failsafe: 'resolve'`, only `client` is there when the owner does not answer.
 */
export type CacheStats<F extends Failsafe = 'resolve'> = (F extends 'reject'
  ? NamespaceStats
  : Partial<NamespaceStats>) & { client: ClientStats }

/** Results are cast to this type, because only a method's signature knows `V` and the failsafe. */
type Any = Promise<never>

type Visitor<V, K, Self> = (value: V, key: K, cache: Self) => unknown

const nothing = (): void => {}

const PREFIX = rule('a string no longer than a key', text)

/** The methods of a `SharedCache`, which adds only the ways to create one. */
export class Cache<V, F extends Failsafe, K> extends CacheEmitter<V, K> {
  readonly #client: Client

  /** @internal */
  constructor(client: Client) {
    super(client)
    this.#client = client
    exposeClient(this, client)
    client.declare()
  }

  static {
    publishOperations(this.prototype)
    refuseOlderCallers(this.prototype)
  }

  /** Where the store lives: in this process, in the cluster primary, or in a daemon. */
  get mode(): Mode {
    return this.#client.mode
  }

  /** The name of the namespace that this instance uses. */
  get namespace(): string {
    return this.#client.channel.namespace
  }

  /**
   * Resolves to the key's value, or to `undefined` if the key is missing or expired. A hit counts
   * as a use of the entry, which delays its eviction.
   *
   * @example
   * ```ts
   * const user = await cache.get('user:7')
   * const evenIfExpired = await cache.get('user:7', { allowStale: true })
   * ```
   */
  get(key: K, options?: ReadOptions<V>): Promise<V | undefined> {
    const client = this.#client
    if (options === undefined) return client.get(client.key(key), undefined) as Any
    return read(client, 'get', key, options) as Any
  }

  /** Like {@link Cache.get}, but neither counts as a use of the entry nor changes its age. */
  peek(key: K, options?: ReadOptions<V>): Promise<V | undefined> {
    return read(this.#client, 'peek', key, options) as Any
  }

  /** Resolves to whether the key has a value that has not expired. */
  has(key: K, options?: ReadOptions<V>): Answer<boolean, F> {
    return read(this.#client, 'has', key, options) as Any
  }

  /**
   * Stores a value, and resolves to whether it was stored. A value over `maxEntrySize` or `maxSize`
   * is not stored, and removes the key's old value. Setting `undefined` deletes the key.
   *
   * @example
   * ```ts
   * await cache.set('user:7', { name: 'Ada' }, { ttl: 60_000, tags: ['users'] }) // true
   * ```
   */
  set(key: K, value: V | undefined, options?: SetOptions<V, K>): Answer<boolean, F> {
    return writes.set(this.#client, 'set', key, value, options) as Any
  }

  /** Sets the key unless it has a value that has not expired. Of callers that race, one gets `true`. */
  setIfAbsent(key: K, value: V | undefined, options?: SetOptions<V, K>): Answer<boolean, F> {
    return writes.set(this.#client, 'setIfAbsent', key, value, options) as Any
  }

  /** Deletes the key, and resolves to whether it was there. */
  delete(key: K): Answer<boolean, F> {
    return this.#client.call('delete', [this.#client.key(key)]) as Any
  }

  /**
   * Restarts the entry's TTL, or gives it a new one of `ttl` milliseconds, and counts as a use of
   * the entry. Resolves to `false` if the key is missing or expired.
   */
  touch(key: K, ttl?: number): Answer<boolean, F> {
    if (ttl !== undefined) checkArgument('ttl', ttl, DURATION)
    return this.#client.call('touch', [this.#client.key(key), ttl]) as Any
  }

  /** Resolves to the values in the order of the keys, with `undefined` for each miss. */
  getMany(keys: Iterable<K>, options?: ReadParams): Answer<Array<V | undefined>, F> {
    return batches.getMany(this.#client, keys, readParams(checked(options, READ_SCHEMA))) as Any
  }

  /**
   * Stores the entries, given as pairs, a Map or a plain object, and resolves to the count stored. If
   * any entry is bad, the call rejects and changes nothing.
   */
  setMany(
    entries: Iterable<readonly [K, V | undefined]> | Readonly<Record<string, V | undefined>>,
    options?: WriteOptions<V, K>,
  ): Answer<number, F> {
    return batches.setMany(this.#client, entries, checked(options, WRITE_OPTIONS)) as Any
  }

  /** Deletes the keys, and resolves to the count deleted. */
  deleteMany(keys: Iterable<K>): Answer<number, F> {
    return batches.deleteMany(this.#client, keys) as Any
  }

  /**
   * Adds `amount` (default: 1) to a number, atomically across processes, and resolves to the new
   * number. A missing or expired key counts from 0. Rejects if the key's value is not a number.
   *
   * @example
   * ```ts
   * await cache.incr('visits', 1, { ttl: 60_000 }) // 1
   * await cache.incr('visits', 10) // 11, and the counter keeps its first deadline
   * ```
   */
  incr(key: K, amount = 1, options?: CounterOptions): Answer<number, F> {
    return writes.incr(this.#client, key, amount, 1, options) as Any
  }

  /** Like {@link Cache.incr}, but subtracts `amount` (default: 1). The result may be below 0. */
  decr(key: K, amount = 1, options?: CounterOptions): Answer<number, F> {
    return writes.incr(this.#client, key, amount, -1, options) as Any
  }

  /** Removes the entry and resolves to its value. Of callers that race, one gets it. */
  take(key: K): Promise<V | undefined> {
    return this.#client.call('take', [this.#client.key(key)], decoded) as Any
  }

  /** Evicts the entry that the `policy` would evict next, expired or not, and resolves to its value. */
  pop(): Promise<V | undefined> {
    return this.#client.call('popEntry', [], (popped, client) =>
      decoded(popped?.[1].value, client),
    ) as Any
  }

  /**
   * Stores `fn(old)` and resolves to it, atomically across processes: if the key changes meanwhile,
   * `fn` runs again. If `fn` returns `undefined`, the key is deleted. The entry keeps its tags, its
   * deadline and any size that it was given, unless the options give others.
   *
   * @example
   * ```ts
   * const carts = new SharedCache<string[]>({ namespace: 'carts' })
   * await carts.update('7', (items = []) => [...items, 'tea']) // ['tea']
   * ```
   */
  update(
    key: K,
    fn: (old: V | undefined) => V | undefined | PromiseLike<V | undefined>,
    options?: WriteOptions<V, K>,
  ): Promise<V | undefined> {
    return writes.update(this.#client, key, fn, options) as Any
  }

  /**
   * Deletes the entries whose keys are strings that start with `prefix`, and resolves to their count.
   */
  deleteByPrefix(prefix: string): Answer<number, F> {
    checkArgument('prefix', prefix, PREFIX)
    return this.#client.call('deleteByPrefix', [prefix]) as Any
  }

  /**
   * Deletes the entries that have this tag (see {@link WriteOptions.tags}), and resolves to their
   * count.
   *
   * @example
   * ```ts
   * await cache.setMany({ 'page:/': 'Home', 'page:/shop': 'Shop' }, { tags: ['layout'] })
   * await cache.deleteByTag('layout') // 2
   * ```
   */
  deleteByTag(tag: string): Answer<number, F> {
    checkArgument('tag', tag, NAME)
    return this.#client.call('deleteByTag', [tag]) as Any
  }

  /**
   * Resolves to the key's value, which `loader` loads and the cache stores if it is missing or expired.
   * However many processes ask at once, one loader runs. A result of `undefined` is not stored.
   *
   * A write or a deletion of the key during the load never makes the call reject. The result of that
   * load is not stored, and no call that began after the write gets it.
   *
   * @example
   * ```ts
   * const user = await users.getOrSet(id, () => db.find(id), { ttl: 60_000 })
   * ```
   */
  getOrSet<R extends V | undefined, Key extends K = K, C = unknown>(
    key: Key,
    loader: (
      key: Key,
      staleValue: V | undefined,
      details: LoaderDetails<V, K, C>,
    ) => R | PromiseLike<R>,
    options?: FetchOptions<V, K, C>,
  ): Promise<R> {
    return getOrSet(this.#client, key, loader, options) as Any
  }

  /**
   * Resolves to the key's value, which the cache's `fetchMethod` loads if it is missing or expired.
   * However many processes ask at once, one loader runs. Without a `fetchMethod`, this is
   * {@link Cache.get}.
   *
   * @example
   * ```ts
   * const users = new SharedCache<User>({ fetchMethod: (id: number) => db.findUser(id) })
   * const user = await users.fetch(7)
   * ```
   */
  fetch<C = unknown>(key: K, options?: FetchOptions<V, K, C>): Promise<V | undefined>
  /**
   * Resolves to the key's value, which `loader` loads if it is missing or expired. However many
   * processes ask at once, one loader runs. `loader` defaults to the cache's `fetchMethod`. With
   * neither, this is {@link Cache.get}.
   *
   * As in lru-cache, a write of the key during the load rejects the call with `ERR_CACHE_ABORTED`.
   * {@link Cache.getOrSet} does not.
   *
   * @example
   * ```ts
   * const user = await users.fetch(7, (id) => db.findUser(id), { ttl: 60_000 })
   * ```
   */
  fetch<C = unknown, Key extends K = K>(
    key: Key,
    loader: Loader<V, Key, C> | undefined,
    options?: FetchOptions<V, K, C>,
  ): Promise<V | undefined>
  fetch(key: K, loader?: unknown, options?: unknown): Promise<V | undefined> {
    return fetch(this.#client, key, loader, options) as Any
  }

  /**
   * Like {@link Cache.fetch}, but rejects with `ERR_CACHE_NO_VALUE` rather than resolve to
   * `undefined`.
   */
  forceFetch<C = unknown>(key: K, options?: FetchOptions<V, K, C>): Promise<V>
  /**
   * Like {@link Cache.fetch}, but rejects with `ERR_CACHE_NO_VALUE` rather than resolve to
   * `undefined`.
   */
  forceFetch<C = unknown, Key extends K = K>(
    key: Key,
    loader: Loader<V, Key, C> | undefined,
    options?: FetchOptions<V, K, C>,
  ): Promise<V>
  async forceFetch(key: K, loader?: unknown, options?: unknown): Promise<V> {
    const value = await fetch(this.#client, key, loader, options)
    if (value !== undefined) return value as V
    throw new CacheError('ERR_CACHE_NO_VALUE', `Fetching key ${show(key)} gave no value.`)
  }

  /** Like {@link Cache.fetch}, with the cache's `memoMethod` as the loader. Rejects if there is none. */
  memo<C = unknown>(key: K, options?: FetchOptions<V, K, C>): Promise<V | undefined> {
    const { memoMethod } = this.#client.options
    checkOption('memoMethod', memoMethod, FUNCTION)
    return fetch(this.#client, key, memoMethod, options) as Any
  }

  /**
   * Wraps a function so that its calls go through {@link Cache.getOrSet}, and all processes share its
   * results. {@link MemoizeOptions.key} says how the arguments become a key.
   *
   * @example
   * ```ts
   * const findUser = cache.memoize((id: number) => db.findUser(id), {
   *   key: (id) => `user:${id}`,
   *   ttl: 60_000,
   * })
   * const user = await findUser(7)
   * ```
   */
  memoize<Args extends unknown[], R extends V | undefined>(
    fn: (...args: Args) => R | PromiseLike<R>,
    options?: MemoizeOptions<Args, V, K>,
  ): (...args: Args) => Promise<R> {
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It only marks a place in the stack.
    return memoize(this.#client, fn as never, options, Cache.prototype.memoize as never) as never
  }

  /**
   * Resolves to the keys, most recently used first. With `policy: 's3-fifo'` they are in the order of
   * its queues instead.
   */
  keys(): Answer<K[], F> {
    return list(this.#client, { listing: 'keys' }, keysOf) as Any
  }

  /** Resolves to the values, in the order of {@link Cache.keys}. */
  values(): Answer<V[], F> {
    return list(this.#client, { listing: 'values' }, valuesOf) as Any
  }

  /**
   * Resolves to the `[key, value]` pairs, in the order of {@link Cache.keys}. To read a large cache in
   * bounded memory, iterate over it with `for await` instead.
   */
  entries(): Answer<Array<[K, V]>, F> {
    return list(this.#client, { listing: 'entries' }, entriesOf) as Any
  }

  /** Resolves to the keys, in the reverse order of {@link Cache.keys}. */
  rkeys(): Answer<K[], F> {
    return list(this.#client, { listing: 'keys', oldestFirst: true }, keysOf) as Any
  }

  /** Resolves to the values, in the order of {@link Cache.rkeys}. */
  rvalues(): Answer<V[], F> {
    return list(this.#client, { listing: 'values', oldestFirst: true }, valuesOf) as Any
  }

  /** Resolves to the `[key, value]` pairs, in the order of {@link Cache.rkeys}. */
  rentries(): Answer<Array<[K, V]>, F> {
    return list(this.#client, { listing: 'entries', oldestFirst: true }, entriesOf) as Any
  }

  /** Pages through the entries in the order of {@link Cache.keys}. Throws if the owner does not answer. */
  [Symbol.asyncIterator](): AsyncGenerator<[K, V], void> {
    return iterate(this.#client) as never
  }

  /**
   * Calls `fn` in this process for each entry, in the order of {@link Cache.keys}. `fn` may be async,
   * and is then awaited. `thisArg` defaults to the cache.
   */
  forEach(fn: Visitor<V, K, this>, thisArg: unknown = this): Promise<void> {
    return this.#each(false, fn, thisArg)
  }

  /** Like {@link Cache.forEach}, but in the reverse order. */
  rforEach(fn: Visitor<V, K, this>, thisArg: unknown = this): Promise<void> {
    return this.#each(true, fn, thisArg)
  }

  /**
   * Resolves to the first of {@link Cache.values} for which `fn` returns a truthy result. `fn` runs
   * in this process, and may be async. A match counts as a `get` of its key.
   */
  async find(fn: Visitor<V, K, this>, options?: ReadOptions<V>): Promise<V | undefined> {
    checkArgument('fn', fn, FUNCTION)
    const own = checked(options, READ_OPTIONS) && copyOptions(options!)
    const found = await search(this.#client, false, (value, key) => fn(value as V, key as K, this))
    if (!found) return undefined
    // Return the value that `fn` saw, not this result: the key may have changed since its page was
    // read.
    await this.get(found[0] as K, own)
    return found[1] as V
  }

  /**
   * Resolves to the entry's value and details, expired or not, with no effect on the entry. In the
   * result, `ttl` is the time left and `start` is now.
   */
  info(key: K): Promise<DumpEntry<V> | undefined> {
    return this.#client.call('info', [this.#client.key(key)], toInfo) as Any
  }

  /** Resolves to the count of entries, including expired ones that have not been dropped yet. */
  size(): Answer<number, F> {
    return this.#client.call('size', []) as Any
  }

  /** Resolves to the total size of the entries, which is what `maxSize` bounds. */
  calculatedSize(): Answer<number, F> {
    return this.#client.call('calculatedSize', []) as Any
  }

  /**
   * Resolves to the milliseconds that the entry has left: `Infinity` without a TTL, 0 for a missing
   * key, and below 0 once it has expired.
   */
  getRemainingTTL(key: K): Answer<number, F> {
    return this.#client.call('remainingTTL', [this.#client.key(key)]) as Any
  }

  /** Drops the expired entries, and resolves to whether there were any. */
  purgeStale(): Answer<boolean, F> {
    return this.#client.call('purgeStale', []) as Any
  }

  /** Deletes every entry of the namespace, for all processes. The settings stay. */
  clear(): Promise<void> {
    return this.#client.call('clear', [], nothing)
  }

  /**
   * Resolves to every entry, expired or not, in the order of {@link Cache.rkeys} and in lru-cache's
   * format. {@link Cache.load} takes the result.
   */
  dump(): Answer<Array<[K, DumpEntry<V>]>, F> {
    return dump(this.#client) as Any
  }

  /** Replaces the entries with those of a {@link Cache.dump}. If any of them is bad, nothing changes. */
  load(entries: Iterable<readonly [K, DumpEntry<V>]>): Promise<void> {
    return load(this.#client, entries)
  }

  /** Changes the namespace's settings for all its clients, and resolves to what they now are. */
  configure(settings: Partial<Settings> = {}): Answer<Settings, F> {
    checkOptions<Partial<Settings>>(settings, SETTING_SCHEMA)
    return this.#client.call('configure', [pickSettings(settings)]) as Any
  }

  /** Resolves to the namespace's counts over all processes, and under `client` this instance's own. */
  async stats(): Promise<CacheStats<F>> {
    const counts = await this.#client.call('stats', [])
    return { ...counts, client: this.#client.stats() } as CacheStats<F>
  }

  /**
   * Releases this instance once its pending calls have settled, and aborts its loads. The entries
   * stay. A program need not call this to exit.
   */
  async close(): Promise<void> {
    await this.#client.close()
    this.stopEvents()
  }

  /** Calls {@link Cache.close} at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  /**
   * Removes the namespace with its entries, settings and counts, and closes this instance. If another
   * instance goes on using the namespace, it comes back empty, with the settings that it had.
   */
  async destroy(): Promise<void> {
    await Promise.all([this.#client.call('destroy', []), this.close()])
  }

  async #each(oldestFirst: boolean, fn: Visitor<V, K, this>, thisArg: unknown): Promise<void> {
    checkArgument('fn', fn, FUNCTION)
    await search(this.#client, oldestFirst, (value, key) => {
      const result = fn.call(thisArg, value as V, key as K, this)
      return result instanceof Promise && result.then(() => false)
    })
  }
}
