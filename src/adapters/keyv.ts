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

/** An owner that does not answer is a rejection, which Keyv turns into a miss or an `error` event. */
export class KeyvStore extends EventEmitter {
  /** Keyv 5 offers `iterator()` only for the dialects on a list of its own, and reads nothing else here. */
  opts: Value = { dialect: 'valkey', url: '' }

  readonly #opened: Opened<unknown>
  #namespace: string | undefined
  #listeners = 0
  /** Of all the Keyvs that use this store. */
  readonly #namespaces = new Set<string | undefined>()

  /** Default namespace: `'keyv'`. Keyv's own namespaces divide it further. */
  constructor(source: CacheSource = {}) {
    super()
    this.#opened = openSource(source, { namespace: 'keyv' })
  }

  /** Keyv's, which it sets. */
  get namespace(): string | undefined {
    return this.#namespace
  }

  set namespace(namespace: string | undefined) {
    // Each Keyv listens for errors and then sets this, so with no new listener it is only a new name.
    if (this.listenerCount('error') <= this.#listeners) this.#namespaces.delete(this.#namespace)
    this.#listeners = this.listenerCount('error')
    this.#namespaces.add((this.#namespace = namespace))
  }

  async get(key: string): Promise<Value> {
    return this.#opened.cache.get(this.#keyOf(key), FRESH)
  }

  async getMany(keys: string[]): Promise<Value[]> {
    return this.#opened.cache.getMany(
      keys.map((key) => this.#keyOf(key)),
      FRESH,
    )
  }

  async has(key: string): Promise<boolean> {
    return this.#opened.cache.has(this.#keyOf(key), FRESH)
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)))
  }

  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    const expired = typeof ttl === 'number' && ttl < 0
    return this.#opened.cache.set(
      this.#keyOf(key),
      expired ? undefined : value,
      withTTL(expired ? 0 : (ttl ?? undefined)),
    )
  }

  async setMany(entries: Array<{ key: string; value: unknown; ttl?: number }>): Promise<Value> {
    return Promise.all(entries.map(({ key, value, ttl }) => this.set(key, value, ttl)))
  }

  async delete(key: string): Promise<boolean> {
    return this.#opened.cache.delete(this.#keyOf(key))
  }

  /** Resolves to whether all were there. */
  async deleteMany(keys: string[]): Promise<boolean> {
    const distinct = new Set(keys.map((key) => this.#keyOf(key)))
    return (await this.#opened.cache.deleteMany(distinct)) === distinct.size
  }

  /** Only this Keyv's namespace. */
  async clear(): Promise<void> {
    if (this.#namespaces.size > 1) throw ambiguous()
    await this.#opened.cache.deleteByPrefix(prefixOf(this.#namespace))
  }

  async *iterator(namespace = this.#namespace): AsyncGenerator<Value, void> {
    const client = clientOf(this.#opened.cache)
    const prefix = prefixOf(namespace)
    for await (const page of pages(client, { listing: 'entries', prefix, allowStale: false })) {
      for (const [key, value] of entriesOf(page!, client))
        yield [(key as string).slice(prefix.length), value]
    }
  }

  disconnect(): Promise<void> {
    return this.#opened.close()
  }

  /** Where Keyvs share a store, only the prefix that each puts on its keys says whose a key is. */
  #keyOf(key: string): string {
    if (this.#namespaces.size <= 1) return prefixOf(this.#namespace) + key
    const own = [...this.#namespaces].find((namespace) => key.startsWith(`${namespace}:`))
    if (own === undefined) throw ambiguous()
    return prefixOf(own) + key
  }
}

let warned = false

/** It also warns, because Keyv swallows a store's errors by default. */
function ambiguous(): CacheError {
  const error = invalidOption(
    'This KeyvStore cannot tell which Keyv is calling. Give each namespace its own KeyvStore.',
  )
  if (!warned) warn(error.code, error.message)
  warned = true
  return error
}
