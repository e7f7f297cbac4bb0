/** A storage adapter for Keyv 5 and 6, and so for cache-manager and NestJS. */
import { EventEmitter } from 'node:events'
import { type CacheError, warn } from '../common/errors.js'
import { asPrefix } from '../common/keys.js'
import { invalidOption } from '../common/validate.js'
import { clientOf, entriesOf, pages } from '../worker/internal.js'
import { type CacheSource, FRESH, type Opened, openSource, withTTL } from './source.js'

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- Keyv's callers choose the type
type Value = any

const prefixOf = (namespace = ''): string => asPrefix(namespace)

/**
 * A Keyv store that all processes share. Give each Keyv namespace its own `KeyvStore`. If the owner
 * does not answer, the call rejects, which Keyv turns into a miss or an `error` event.
 *
 * @example
 * const keyv = new Keyv({ store: new KeyvStore({ max: 10_000 }), namespace: 'users' })
 * await keyv.set('7', { name: 'Ada' }, 60_000)
 */
export class KeyvStore extends EventEmitter {
  /** Names a dialect only because Keyv 5 offers `iterator()` for just the dialects that it knows. */
  opts: Value = { dialect: 'valkey', url: '' }

  readonly #opened: Opened<unknown>
  #namespace: string | undefined
  #listeners = 0
  /** The namespaces of all the Keyv instances that use this store. */
  readonly #namespaces = new Set<string | undefined>()

  /**
   * Takes a `SharedCache`, or the options for a new one, whose namespace defaults to `'keyv'`. Keyv's
   * own namespaces are key prefixes within it.
   */
  constructor(source: CacheSource = {}) {
    super()
    this.#opened = openSource(source, { namespace: 'keyv' })
  }

  /** The Keyv namespace, which Keyv sets. It is not the hivecache namespace. */
  get namespace(): string | undefined {
    return this.#namespace
  }

  set namespace(namespace: string | undefined) {
    // Each new Keyv adds an error listener and then sets the namespace. With no new listener, an
    // existing Keyv is changing its namespace, so forget the old one.
    if (this.listenerCount('error') <= this.#listeners) this.#namespaces.delete(this.#namespace)
    this.#listeners = this.listenerCount('error')
    this.#namespaces.add((this.#namespace = namespace))
  }

  /** Resolves to the key's value, or `undefined` if it is missing or has expired. */
  async get(key: string): Promise<Value> {
    return this.#opened.cache.get(this.#keyOf(key), FRESH)
  }

  /** Resolves to the values in the order of the keys, with `undefined` for each miss. */
  async getMany(keys: string[]): Promise<Value[]> {
    return this.#opened.cache.getMany(
      keys.map((key) => this.#keyOf(key)),
      FRESH,
    )
  }

  /** Whether the key has an unexpired value. */
  async has(key: string): Promise<boolean> {
    return this.#opened.cache.has(this.#keyOf(key), FRESH)
  }

  /** Whether each key has an unexpired value, in the order of the keys. */
  async hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)))
  }

  /** Stores a value for `ttl` milliseconds (default: the cache's). A negative `ttl` deletes the key. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    const expired = typeof ttl === 'number' && ttl < 0
    return this.#opened.cache.set(
      this.#keyOf(key),
      expired ? undefined : value,
      withTTL(expired ? 0 : (ttl ?? undefined)),
    )
  }

  /** Stores several entries. Resolves to the result of `set` for each. */
  async setMany(entries: Array<{ key: string; value: unknown; ttl?: number }>): Promise<Value> {
    return Promise.all(entries.map(({ key, value, ttl }) => this.set(key, value, ttl)))
  }

  /** Deletes the key. Resolves to whether it existed. */
  async delete(key: string): Promise<boolean> {
    return this.#opened.cache.delete(this.#keyOf(key))
  }

  /** Deletes the keys. Resolves to whether all of them existed. */
  async deleteMany(keys: string[]): Promise<boolean> {
    const distinct = new Set(keys.map((key) => this.#keyOf(key)))
    return (await this.#opened.cache.deleteMany(distinct)) === distinct.size
  }

  /** Deletes the entries of this Keyv namespace. Rejects if several Keyv namespaces share this store. */
  async clear(): Promise<void> {
    if (this.#namespaces.size > 1) throw ambiguous()
    await this.#opened.cache.deleteByPrefix(prefixOf(this.#namespace))
  }

  /** Yields `[key, value]` for each unexpired entry of a Keyv namespace (default: this store's). */
  async *iterator(namespace = this.#namespace): AsyncGenerator<Value, void> {
    const client = clientOf(this.#opened.cache)
    const prefix = prefixOf(namespace)
    for await (const page of pages(client, { listing: 'entries', prefix, allowStale: false })) {
      for (const [key, value] of entriesOf(page!, client))
        yield [(key as string).slice(prefix.length), value]
    }
  }

  /** Closes the cache if the store created it. A `SharedCache` that you gave it stays open. */
  disconnect(): Promise<void> {
    return this.#opened.close()
  }

  /**
   * Adds the Keyv namespace to a key. If several Keyvs share this store, only the prefix that each Keyv
   * puts on its keys shows which one is calling.
   */
  #keyOf(key: string): string {
    if (this.#namespaces.size <= 1) return prefixOf(this.#namespace) + key
    const own = [...this.#namespaces].find((namespace) => key.startsWith(`${namespace}:`))
    if (own === undefined) throw ambiguous()
    return prefixOf(own) + key
  }
}

let warned = false

/** Creates the error, and also warns once, because Keyv swallows a store's errors by default. */
function ambiguous(): CacheError {
  const error = invalidOption(
    'This KeyvStore cannot tell which Keyv is calling. Give each namespace its own KeyvStore.',
  )
  if (!warned) warn(error.code, error.message)
  warned = true
  return error
}
