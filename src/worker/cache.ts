/** The methods that users call. Each checks its arguments and hands over to the client. */
import type { NamespaceStats } from '../protocol/messages.js'
import type { ClientMethod } from '../protocol/operations.js'
import { checkArgument, checkOptions, DURATION, FINITE } from '../protocol/rules.js'
import { pickSettings, SETTING_RULES, type Settings } from '../protocol/settings.js'
import * as batches from './batches.js'
import {
  type CounterOptions,
  counterRules,
  type ReadOptions,
  readRules,
  type SetOptions,
  writeRules,
} from './call-options.js'
import { type Client, type ClientStats, decoded } from './client.js'
import { dump, type DumpEntry, load } from './dumps.js'
import { CacheEmitter } from './emitter.js'
import { entriesOf, keysOf, list, valuesOf } from './listings.js'
import type { Failsafe, Mode } from './options.js'

/** A method's result: with `failsafe: 'resolve'`, it is `undefined` when the owner does not answer. */
export type Answer<T, F extends Failsafe> = Promise<F extends 'reject' ? T : T | undefined>

/** With `failsafe: 'resolve'`, only `client` is there when the owner does not answer. */
export type CacheStats<F extends Failsafe = 'resolve'> = (F extends 'reject'
  ? NamespaceStats
  : Partial<NamespaceStats>) & { client: ClientStats }

/** What a result is cast to: only the signature knows the value's type and the failsafe. */
type Any = Promise<never>

const notStored = (): boolean => false

/** A registered symbol, so that one build's subpaths work with the other build's caches. */
const CLIENT = Symbol.for('hivecache.client')

/** @internal */
export function clientOf(cache: object): Client {
  return (cache as { [CLIENT]: Client })[CLIENT]
}

export class Cache<V, F extends Failsafe, K> extends CacheEmitter {
  readonly #client: Client

  /** @internal */
  constructor(client: Client) {
    super(client)
    this.#client = client
    Object.defineProperty(this, CLIENT, { value: client })
  }

  /** Where the store lives. */
  get mode(): Mode {
    return this.#client.mode
  }

  get namespace(): string {
    return this.#client.channel.namespace
  }

  /** The value, which becomes the most recently used. */
  get(key: K, options?: ReadOptions): Promise<V | undefined> {
    // Not `async`, like `set`: that would add a promise and two ticks to the hottest calls.
    try {
      const client = this.#client
      return client.get(client.key(key), readRules(options)) as Any
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** The value, with no effect on its place in the order or on its age. */
  async peek(key: K, options?: ReadOptions): Promise<V | undefined> {
    const client = this.#client
    return client.call('peek', [client.key(key), readRules(options)], decoded) as Any
  }

  /** Whether the key has a value that has not expired. */
  async has(key: K, options?: ReadOptions): Answer<boolean, F> {
    return this.#client.call('has', [this.#client.key(key), readRules(options)]) as Any
  }

  /**
   * Resolves to `true` if the value was stored. One that is over `maxEntrySize` or `maxSize` is not,
   * and removes the key's old value. So does `undefined`.
   */
  set(key: K, value: V | undefined, options?: SetOptions): Answer<boolean, F> {
    try {
      const client = this.#client
      const checked = client.key(key)
      const rules = writeRules(options)
      if (value === undefined) return client.call('delete', [checked], notStored) as Any
      return client.set(checked, client.store(checked, value), rules) as Any
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** Sets the key unless it has a value that has not expired. Of callers that race, one gets `true`. */
  async setIfAbsent(key: K, value: V | undefined, options?: SetOptions): Answer<boolean, F> {
    const client = this.#client
    const checked = client.key(key)
    const rules = writeRules(options)
    if (value === undefined) return client.call('ping', [], notStored) as Any
    return client.call('setIfAbsent', [checked, client.store(checked, value), rules]) as Any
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
  async getMany(keys: Iterable<K>, options?: ReadOptions): Answer<Array<V | undefined>, F> {
    return batches.getMany(this.#client, keys, readRules(options)) as Any
  }

  /** Takes pairs, a Map or a plain object, and resolves to the count stored. */
  async setMany(
    entries: Iterable<readonly [K, V | undefined]> | Readonly<Record<string, V | undefined>>,
    options?: SetOptions,
  ): Answer<number, F> {
    const rules = writeRules(options)
    return batches.setMany(this.#client, entries, () => rules) as Any
  }

  /** Resolves to the count deleted. */
  async deleteMany(keys: Iterable<K>): Answer<number, F> {
    return batches.deleteMany(this.#client, keys) as Any
  }

  /** Adds to a number, atomically across processes. A missing or expired key counts from 0. */
  async incr(key: K, amount = 1, options?: CounterOptions): Answer<number, F> {
    checkArgument('amount', amount, FINITE)
    const client = this.#client
    return client.call('incr', [client.key(key), amount, counterRules(options)]) as Any
  }

  async decr(key: K, amount = 1, options?: CounterOptions): Answer<number, F> {
    checkArgument('amount', amount, FINITE)
    return this.incr(key, -amount, options)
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
    checkOptions<Partial<Settings>>(settings, SETTING_RULES)
    return this.#client.call('configure', [pickSettings(settings)]) as Any
  }

  /** The namespace's counts over all processes, and under `client` this instance's own. */
  async stats(): Promise<CacheStats<F>> {
    const counts = await this.#client.call('stats', [])
    return { ...counts, client: this.#client.stats() } as CacheStats<F>
  }

  /** Releases this instance once its pending calls have settled. The entries stay. */
  close(): Promise<void> {
    this.stopEvents()
    return this.#client.close()
  }

  /**
   * Removes the namespace with its entries, settings and counts, and closes this instance. If another
   * instance goes on using the namespace, it comes back empty, with the settings that it had.
   */
  async destroy(): Promise<void> {
    await Promise.all([this.#client.call('destroy', []), this.close()])
  }
}

/** Does not compile if the operation table names a method that is missing here. */
export type EveryOperationHasAMethod<
  Method extends keyof Cache<unknown, Failsafe, unknown> | 'constructor' = ClientMethod,
> = Method
