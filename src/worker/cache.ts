/** The methods that users call. Each checks its arguments and hands over to the client. */
import { CacheError, show } from '../common/errors.js'
import {
  checkArgument,
  checked,
  checkOption,
  checkOptions,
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
import { fetch } from './fetch/fetch.js'
import { memoize, type MemoizeOptions } from './fetch/memoize.js'
import type { FetchOptions, Loader } from './fetch/options.js'
import * as batches from './methods/batches.js'
import {
  type CounterOptions,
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

/** With `failsafe: 'resolve'`, only `client` is there when the owner does not answer. */
export type CacheStats<F extends Failsafe = 'resolve'> = (F extends 'reject'
  ? NamespaceStats
  : Partial<NamespaceStats>) & { client: ClientStats }

/** What a result is cast to: only the signature knows the value's type and the failsafe. */
type Any = Promise<never>

type Visitor<V, K, Self> = (value: V, key: K, cache: Self) => unknown

const PREFIX = rule('a string no longer than a key', text)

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

  /** Where the store lives. */
  get mode(): Mode {
    return this.#client.mode
  }

  get namespace(): string {
    return this.#client.channel.namespace
  }

  /** The value, which becomes the most recently used. */
  get(key: K, options?: ReadOptions<V>): Promise<V | undefined> {
    // Not `async`, like `set`: that would add a promise and two ticks to the hottest calls.
    try {
      const client = this.#client
      if (options === undefined) return client.get(client.key(key), undefined) as Any
      return read(client, 'get', key, options) as Any
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** The value, with no effect on its place in the order or on its age. */
  async peek(key: K, options?: ReadOptions<V>): Promise<V | undefined> {
    return read(this.#client, 'peek', key, options) as Any
  }

  /** Whether the key has a value that has not expired. */
  async has(key: K, options?: ReadOptions<V>): Answer<boolean, F> {
    return read(this.#client, 'has', key, options) as Any
  }

  /**
   * Resolves to `true` if the value was stored. One that is over `maxEntrySize` or `maxSize` is not,
   * and removes the key's old value. So does `undefined`.
   */
  set(key: K, value: V | undefined, options?: SetOptions<V, K>): Answer<boolean, F> {
    try {
      return writes.set(this.#client, 'set', key, value, options) as Any
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** Sets the key unless it has a value that has not expired. Of callers that race, one gets `true`. */
  async setIfAbsent(key: K, value: V | undefined, options?: SetOptions<V, K>): Answer<boolean, F> {
    return writes.set(this.#client, 'setIfAbsent', key, value, options) as Any
  }

  /** Resolves to whether the key was there. */
  async delete(key: K): Answer<boolean, F> {
    return this.#client.call('delete', [this.#client.key(key)]) as Any
  }

  /** Restarts the entry's TTL, or gives it a new one, and makes it the most recently used. */
  async touch(key: K, ttl?: number): Answer<boolean, F> {
    if (ttl !== undefined) checkArgument('ttl', ttl, DURATION)
    return this.#client.call('touch', [this.#client.key(key), ttl]) as Any
  }

  /** The values, in the order of the keys. */
  async getMany(keys: Iterable<K>, options?: ReadParams): Answer<Array<V | undefined>, F> {
    return batches.getMany(this.#client, keys, readParams(checked(options, READ_SCHEMA))) as Any
  }

  /** Takes pairs, a Map or a plain object, and resolves to the count stored. */
  async setMany(
    entries: Iterable<readonly [K, V | undefined]> | Readonly<Record<string, V | undefined>>,
    options?: WriteOptions<V, K>,
  ): Answer<number, F> {
    return batches.setMany(this.#client, entries, checked(options, WRITE_OPTIONS)) as Any
  }

  /** Resolves to the count deleted. */
  async deleteMany(keys: Iterable<K>): Answer<number, F> {
    return batches.deleteMany(this.#client, keys) as Any
  }

  /** Adds to a number, atomically across processes. A missing or expired key counts from 0. */
  async incr(key: K, amount = 1, options?: CounterOptions): Answer<number, F> {
    return writes.incr(this.#client, key, amount, 1, options) as Any
  }

  async decr(key: K, amount = 1, options?: CounterOptions): Answer<number, F> {
    return writes.incr(this.#client, key, amount, -1, options) as Any
  }

  /** Removes the entry and resolves to its value. Of callers that race, one gets it. */
  async take(key: K): Promise<V | undefined> {
    return this.#client.call('take', [this.#client.key(key)], decoded) as Any
  }

  /** Evicts the least recently used entry, expired or not, and resolves to its value. */
  async pop(): Promise<V | undefined> {
    return this.#client.call('popEntry', [], (popped, client) =>
      decoded(popped?.[1].value, client),
    ) as Any
  }

  /**
   * Stores `fn(old)` and resolves to it, atomically across processes: if the key changes meanwhile,
   * `fn` runs again. To return `undefined` is to delete. The entry keeps its tags, its
   * deadline and a size that it was given, unless the options give others.
   */
  async update(
    key: K,
    fn: (old: V | undefined) => V | undefined | PromiseLike<V | undefined>,
    options?: WriteOptions<V, K>,
  ): Promise<V | undefined> {
    return writes.update(this.#client, key, fn, options) as Any
  }

  /** Deletes the entries whose keys are strings that start so, and resolves to their count. */
  async deleteByPrefix(prefix: string): Answer<number, F> {
    checkArgument('prefix', prefix, PREFIX)
    return this.#client.call('deleteByPrefix', [prefix]) as Any
  }

  /** Deletes the entries that were set with this tag, and resolves to their count. */
  async deleteByTag(tag: string): Answer<number, F> {
    checkArgument('tag', tag, NAME)
    return this.#client.call('deleteByTag', [tag]) as Any
  }

  /**
   * The value, loaded if it is missing or expired. However many processes ask at once, one loader
   * runs. Without a loader or a `fetchMethod`, this is `get`.
   */
  fetch<C = unknown>(key: K, options?: FetchOptions<V, K, C>): Promise<V | undefined>
  fetch<C = unknown>(
    key: K,
    loader: Loader<V, K, C> | undefined,
    options?: FetchOptions<V, K, C>,
  ): Promise<V | undefined>
  fetch(key: K, loader?: unknown, options?: unknown): Promise<V | undefined> {
    try {
      return fetch(this.#client, key, loader, options) as Any
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** Like `fetch`, but rejects rather than resolve to `undefined`. */
  forceFetch<C = unknown>(key: K, options?: FetchOptions<V, K, C>): Promise<V>
  forceFetch<C = unknown>(
    key: K,
    loader: Loader<V, K, C> | undefined,
    options?: FetchOptions<V, K, C>,
  ): Promise<V>
  async forceFetch(key: K, loader?: unknown, options?: unknown): Promise<V> {
    const value = await fetch(this.#client, key, loader, options)
    if (value !== undefined) return value as V
    throw new CacheError('ERR_CACHE_NO_VALUE', `Fetching key ${show(key)} gave no value.`)
  }

  /** `fetch`, with `memoMethod` as the loader. */
  async memo<C = unknown>(key: K, options?: FetchOptions<V, K, C>): Promise<V | undefined> {
    const { memoMethod } = this.#client.options
    checkOption('memoMethod', memoMethod, FUNCTION)
    return fetch(this.#client, key, memoMethod, options) as Any
  }

  /** Wraps a function so that its calls go through `fetch`. */
  memoize<Args extends unknown[], R extends V | undefined>(
    fn: (...args: Args) => R | PromiseLike<R>,
    options?: MemoizeOptions<Args, V, K>,
  ): (...args: Args) => Promise<R> {
    return memoize(this.#client, fn as never, options) as never
  }

  /** Most recently used first. */
  keys(): Answer<K[], F> {
    return list(this.#client, { listing: 'keys' }, keysOf) as Any
  }

  values(): Answer<V[], F> {
    return list(this.#client, { listing: 'values' }, valuesOf) as Any
  }

  entries(): Answer<Array<[K, V]>, F> {
    return list(this.#client, { listing: 'entries' }, entriesOf) as Any
  }

  /** Least recently used first. */
  rkeys(): Answer<K[], F> {
    return list(this.#client, { listing: 'keys', oldestFirst: true }, keysOf) as Any
  }

  rvalues(): Answer<V[], F> {
    return list(this.#client, { listing: 'values', oldestFirst: true }, valuesOf) as Any
  }

  rentries(): Answer<Array<[K, V]>, F> {
    return list(this.#client, { listing: 'entries', oldestFirst: true }, entriesOf) as Any
  }

  /** Pages through the entries, most recently used first. Throws if the owner does not answer. */
  [Symbol.asyncIterator](): AsyncGenerator<[K, V], void> {
    return iterate(this.#client) as never
  }

  /** Calls `fn` here for each entry, most recently used first. It may be async. */
  forEach(fn: Visitor<V, K, this>, thisArg: unknown = this): Promise<void> {
    return this.#each(false, fn, thisArg)
  }

  rforEach(fn: Visitor<V, K, this>, thisArg: unknown = this): Promise<void> {
    return this.#each(true, fn, thisArg)
  }

  /** The most recently used value that `fn` accepts. To find it counts as a `get`. */
  async find(fn: Visitor<V, K, this>, options?: ReadOptions<V>): Promise<V | undefined> {
    checkArgument('fn', fn, FUNCTION)
    const found = await search(this.#client, false, (value, key) => fn(value as V, key as K, this))
    if (!found) return undefined
    // The key may have changed since its page was read, to a value that `fn` has not seen.
    await this.get(found[0] as K, options)
    return found[1] as V
  }

  /** The entry, expired or not, with no effect on it. `ttl` is the time left. */
  async info(key: K): Promise<DumpEntry<V> | undefined> {
    return this.#client.call('info', [this.#client.key(key)], toInfo) as Any
  }

  /** The count of entries, with expired ones that have not been dropped yet. */
  async size(): Answer<number, F> {
    return this.#client.call('size', []) as Any
  }

  /** The total that `maxSize` bounds. */
  async calculatedSize(): Answer<number, F> {
    return this.#client.call('calculatedSize', []) as Any
  }

  /** Milliseconds left: `Infinity` without a TTL, 0 for a missing key, below 0 once expired. */
  async getRemainingTTL(key: K): Answer<number, F> {
    return this.#client.call('remainingTTL', [this.#client.key(key)]) as Any
  }

  /** Drops the expired entries, and resolves to whether there were any. */
  async purgeStale(): Answer<boolean, F> {
    return this.#client.call('purgeStale', []) as Any
  }

  async clear(): Promise<void> {
    await this.#client.call('clear', [])
  }

  /** Every entry, expired or not, least recently used first, in lru-cache's format. */
  dump(): Answer<Array<[K, DumpEntry<V>]>, F> {
    return dump(this.#client) as Any
  }

  /** Replaces the entries with those of a dump. If any of them is bad, nothing changes. */
  load(entries: Iterable<readonly [K, DumpEntry<V>]>): Promise<void> {
    return load(this.#client, entries)
  }

  /** Changes the namespace's settings for all its clients, and resolves to what they now are. */
  async configure(settings: Partial<Settings> = {}): Answer<Settings, F> {
    checkOptions<Partial<Settings>>(settings, SETTING_SCHEMA)
    return this.#client.call('configure', [pickSettings(settings)]) as Any
  }

  /** The namespace's counts over all processes, and under `client` this instance's own. */
  async stats(): Promise<CacheStats<F>> {
    const counts = await this.#client.call('stats', [])
    return { ...counts, client: this.#client.stats() } as CacheStats<F>
  }

  /** Releases this instance once its pending calls have settled. Its loads are aborted. The entries stay. */
  async close(): Promise<void> {
    await this.#client.close()
    this.stopEvents()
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
