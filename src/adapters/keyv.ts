/** A storage adapter for Keyv 4 to 6, and so for cache-manager and NestJS. */
import { EventEmitter } from 'node:events'
import { type CacheError, codeOf, isUnanswered, messageOf, show } from '../common/errors.js'
import { asPrefix } from '../common/keys.js'
import { PAGE_ITEMS } from '../common/limits.js'
import { type Charge, checkRoom, Cost } from '../common/pending.js'
import { invalidOption } from '../common/validate.js'
import { clientOf, entriesOf, pages } from '../worker/internal.js'
import { admit, failureOf, warnOnce } from './failures.js'
import { hostEntry, HostKey } from './keys.js'
import {
  type CacheSource,
  FRESH,
  keepSource,
  type Opened,
  openAdmitted,
  type StrictCache,
  withTTL,
} from './source.js'

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- Keyv's callers choose the type
type Value = any

const prefixOf = (namespace: string | undefined): string => asPrefix(String(namespace ?? ''))

/**
 * A Keyv store that all processes share. Give each Keyv namespace its own `KeyvStore`. If the owner
 * does not answer within `timeout` (default: 5 s), the call rejects, which Keyv turns
 * into a miss or an `error` event.
 *
 * @example
 * const keyv = new Keyv({ store: new KeyvStore({ max: 10_000 }), namespace: 'users' })
 * await keyv.set('7', { name: 'Ada' }, 60_000)
 */
export class KeyvStore extends EventEmitter {
  /** Names a dialect only because Keyv 4 and 5 offer `iterator()` for just the dialects that they know. */
  opts: Value = { dialect: 'redis', url: '' }

  readonly #source: CacheSource
  #opened: Opened<unknown> | undefined
  #servesKeyv6 = false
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
    this.#source = keepSource(source)
    this.#open()
  }

  /** Always `undefined`, which tells Keyv 6 to pass TTLs as Keyv 5 does. */
  get capabilities(): undefined {
    // Only Keyv 6 reads this, when it is given the store. Its calls look like those of Keyv 5, but it
    // expects another result from `deleteMany`.
    this.#servesKeyv6 = true
    return undefined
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
  get(key: string): Promise<Value> {
    return reported('get', key, async () => {
      const own = this.#keyOf(key)
      return own.unwrap(await this.#open().get(own.entryKey, FRESH))
    })
  }

  /** Resolves to the values in the order of the keys, with `undefined` for each miss. */
  getMany(keys: string[]): Promise<Value[]> {
    return inPages('getMany', keys, async (page) => {
      const own = page.map((key) => this.#keyOf(key))
      const entryKeys = own.map((key) => key.entryKey)
      const found = await this.#open().getMany(entryKeys, FRESH)
      return found.map((stored, i) => own[i].unwrap(stored))
    })
  }

  /** Whether the key has an unexpired value. */
  has(key: string): Promise<boolean> {
    return reported('has', key, () => this.#has(key))
  }

  /** Whether each key has an unexpired value, in the order of the keys. */
  hasMany(keys: string[]): Promise<boolean[]> {
    return inPages('hasMany', keys, (page) => Promise.all(page.map((key) => this.#has(key))))
  }

  /** Stores a value for `ttl` milliseconds (default: the cache's). A negative `ttl` deletes the key. */
  set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    return reported('set', [key, value], () => this.#set(key, value, ttl))
  }

  /** Stores several entries. Resolves to the result of `set` for each. */
  setMany(entries: Array<{ key: string; value: unknown; ttl?: number }>): Promise<Value> {
    return inPages('setMany', entries, (page) =>
      Promise.all(page.map(({ key, value, ttl }) => this.#set(key, value, ttl))),
    )
  }

  /** Deletes the key. Resolves to whether it existed. */
  delete(key: string): Promise<boolean> {
    return reported('delete', key, () => this.#delete(key))
  }

  /** Deletes the keys. Resolves to whether all of them existed or, for Keyv 6, to whether each did. */
  async deleteMany(keys: string[]): Promise<Value> {
    const existed = await inPages('deleteMany', keys, async (page) => {
      if (this.#servesKeyv6) return Promise.all(page.map((key) => this.#delete(key)))
      const entryKeys = page.map((key) => this.#keyOf(key).entryKey)
      return [(await this.#open().deleteMany(entryKeys)) === page.length]
    })
    return this.#servesKeyv6 ? existed : existed.every(Boolean)
  }

  /** Deletes the entries of this Keyv namespace. Rejects if several Keyv namespaces share this store. */
  clear(): Promise<void> {
    return reported('clear', undefined, async () => {
      if (this.#namespaces.size > 1) throw ambiguous()
      await this.#open().deleteByPrefix(prefixOf(this.#namespace))
    })
  }

  /** Yields `[key, value]` for each unexpired entry of a Keyv namespace (default: this store's). */
  async *iterator(namespace = this.#namespace): AsyncGenerator<Value, void> {
    const client = clientOf(this.#open())
    const prefix = prefixOf(namespace)
    try {
      checkRoom()
      for await (const page of pages(client, { listing: 'entries', prefix, allowStale: false })) {
        for (const entry of entriesOf(page!, client)) yield hostEntry(prefix, entry)
      }
    } catch (error) {
      throw report('iterator', error)
    }
  }

  /**
   * Closes the cache if the store created it, until the next call. A `SharedCache` that you gave it
   * stays open.
   */
  async disconnect(): Promise<void> {
    const opened = this.#opened
    this.#opened = undefined
    await opened?.close()
  }

  #open(): StrictCache<unknown> {
    return (this.#opened ??= openAdmitted(this.#source, { namespace: 'keyv' })).cache
  }

  async #has(key: string): Promise<boolean> {
    return this.#open().has(this.#keyOf(key).entryKey, FRESH)
  }

  async #set(key: string, value: unknown, givenTTL: unknown): Promise<boolean> {
    const ttl = ttlOf(givenTTL)
    if (ttl !== undefined && ttl < 0) return this.#delete(key).then(() => true)
    const own = this.#keyOf(key)
    return this.#open().set(own.entryKey, own.wrap(value), withTTL(ttl))
  }

  async #delete(key: string): Promise<boolean> {
    return this.#open().delete(this.#keyOf(key).entryKey)
  }

  /** Calls {@link disconnect} at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.disconnect()
  }

  /**
   * Adds the Keyv namespace to a key. If several Keyvs share this store, only the prefix that Keyv 5
   * puts on its keys shows which one is calling. Keyv 6 puts none.
   */
  #keyOf(key: unknown): HostKey {
    if (this.#namespaces.size <= 1) {
      // Keyv 6's memory store joins a namespace to the key, which makes `7` and `'7'` one key.
      const isJoined = this.#servesKeyv6 && this.#namespace && Object(key) !== key
      return new HostKey(prefixOf(this.#namespace), isJoined ? String(key) : key)
    }
    const own = [...this.#namespaces].find((namespace) => String(key).startsWith(`${namespace}:`))
    if (own === undefined || this.#servesKeyv6) throw ambiguous()
    return new HostKey(prefixOf(own), key)
  }
}

/** Keyv ignores a TTL that is not a number, and keeps the entry. That is rarely what its user meant. */
function ttlOf(ttl: unknown): number | undefined {
  if (typeof ttl === 'number' && ttl > -Infinity) return ttl
  if (ttl !== undefined && ttl !== null) {
    const message = `Keyv ignores the ttl ${show(ttl)}. Give it a number of milliseconds.`
    warnOnce('ERR_CACHE_INVALID_OPTION', message, 'Keyv ttl')
  }
  return undefined
}

/** Works through a batch a page at a time, so that no size of batch overloads the link. */
function inPages<T, R>(
  method: string,
  items: T[],
  work: (page: T[]) => Promise<R[]>,
): Promise<R[]> {
  return reported(method, items, async (charge) => {
    // The later pages are read when the caller may have changed its array, or the entries in it.
    const own = items.map((item) => (method === 'setMany' ? { ...item } : item))
    charge.add(Math.min(own.length, PAGE_ITEMS) * Cost.request)
    const results: R[] = []
    for (let start = 0; start < own.length; start += PAGE_ITEMS)
      results.push(...(await work(own.slice(start, start + PAGE_ITEMS))))
    return results
  })
}

function reported<T>(
  method: string,
  data: unknown,
  work: (charge: Charge) => Promise<T>,
): Promise<T> {
  return admit(data, work, (error) => report(method, error))
}

/**
 * Returns the error to reject with. It also warns once for each code, because Keyv 5 and cache-manager
 * swallow a store's errors by default. The client itself warns of an owner that does not answer.
 */
function report(method: string, thrown: unknown): unknown {
  const error = failureOf(`KeyvStore.${method}`, thrown)
  const code = codeOf(error) ?? 'ERR_CACHE_INTERNAL'
  if (!isUnanswered(error)) warnOnce(code, messageOf(error), `Keyv ${code}`)
  return error
}

const ambiguous = (): CacheError =>
  invalidOption(
    'This KeyvStore cannot tell which Keyv is calling. Give each namespace its own KeyvStore.',
  )
