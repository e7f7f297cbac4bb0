/** A store for express-session and @fastify/session. */
import { CacheError, warn } from '../common/errors.js'
import { type Charge, hasRoom, overloaded } from '../common/pending.js'
import { checkOptions, NAME, type Schema, WAIT } from '../common/validate.js'
import type { Page } from '../protocol/messages.js'
import { type Client, clientOf, entriesOf, keysOf, list } from '../worker/internal.js'
import { admit, failureOf, warnOnce } from './failures.js'
import { hostEntry, HostKey } from './keys.js'
import { BaseStore, type SessionData as Data } from './session-base.js'
import {
  type CacheSource,
  FRESH,
  isCache,
  justUnder,
  type Opened,
  openAdmitted,
  withTTL,
} from './source.js'

/** Options for a `SessionStore`. */
export interface SessionStoreOptions {
  /** The prefix that is put before a session's id to make its key. Default: `'session:'`. */
  prefix?: string
  /** The TTL in milliseconds of a session whose cookie has no expiry. Default: the cache's, or a day. */
  ttl?: number
}

type Callback<T = void> = (error: unknown, result?: T) => void

const SCHEMA: Schema<SessionStoreOptions> = { prefix: NAME, ttl: WAIT }
/** A pending session and its JSON take about this many times the JSON's length. */
const SESSION_FACTOR = 4
const DAY = 86_400_000

const OVERTAKEN = new Error('The session was written during a touch.')

/**
 * A store for express-session or `@fastify/session` that all processes share. It is an express-session
 * `Store` where that package is installed, and works without it. If the owner does not answer within
 * `timeout` (default: 5 s), the request gets an error rather than a missing session.
 *
 * @example
 * app.use(session({ store: new SessionStore(), secret, resave: false, saveUninitialized: false }))
 */
export class SessionStore extends BaseStore {
  readonly #opened: Opened<unknown>
  readonly #prefix: string
  readonly #ttl: number

  /** Takes a `SharedCache`, or the options for a new one, whose namespace defaults to `'sessions'`. */
  constructor(source: CacheSource = {}, options: SessionStoreOptions = {}) {
    super()
    checkOptions(options, SCHEMA)
    this.#opened = openAdmitted(source, { namespace: 'sessions', ttlAutopurge: true })
    this.#prefix = options.prefix ?? 'session:'
    this.#ttl =
      options.ttl ?? (clientOf(isCache(source) ? source : this.#opened.cache).options.ttl || DAY)
  }

  /** Calls back with the session, or with `null` if it is missing or has expired. */
  get(id: string, callback: Callback<Data | null>): void {
    answer('get', id, callback, async () => {
      const { cache } = this.#opened
      const key = this.#keyOf(id)
      const text = key.unwrap(await cache.get(key.entryKey, FRESH))
      if (text === undefined) return null
      const data = parse(text)
      if (timeLeft(data) <= 0) {
        // Release 0.1.0 touches only the entry's TTL. Saving the cookie's old date would end the session.
        const left = await cache.getRemainingTTL(key.entryKey)
        if (left <= 0 || left === Infinity) return null
        Object.assign(data.cookie, { expires: new Date(Math.ceil(Date.now() + left)).toJSON() })
      }
      return data
    })
  }

  /**
   * Stores the session until its cookie expires. Fails with `ERR_CACHE_TOO_LARGE` if it does not fit.
   */
  set(id: string, data: Data, callback?: Callback): void {
    answer('set', id, callback, async (charge) => {
      const { cache } = this.#opened
      const key = this.#keyOf(id)
      const ttl = this.#ttlOf(data)
      // Store JSON, because a session has methods and its cookie relies on `toJSON`.
      const text = JSON.stringify(data) as string | undefined
      charge.add(SESSION_FACTOR * (text?.length ?? 0))
      if (ttl <= 0 || text === undefined) return void (await cache.delete(key.entryKey))
      if (!(await cache.set(key.entryKey, key.wrap(text), withTTL(ttl)))) throw tooLarge()
    })
  }

  /**
   * Updates only the session's cookie and expiry, so it cannot undo another request's change or restore
   * a session that was destroyed.
   */
  override touch(id: string, data: Data, callback?: (error?: unknown) => void): void {
    answer('touch', data, callback, async () => {
      const { cache } = this.#opened
      const key = this.#keyOf(id)
      const ttl = this.#ttlOf(data)
      if (ttl <= 0) return void (await cache.delete(key.entryKey))
      // Copy the cookie now, because the request may change it before the owner answers.
      const { cookie } = parse(JSON.stringify({ cookie: data.cookie }))
      let exists: boolean | undefined
      const withCookie = (stored: unknown): unknown => {
        // Another write has come between. The touch counts as made before it, and so has no effect.
        if (exists !== undefined) throw OVERTAKEN
        exists = stored !== undefined
        return exists
          ? key.wrap(JSON.stringify({ ...parse(key.unwrap(stored)), cookie }))
          : undefined
      }
      try {
        const stored = await cache.update(key.entryKey, withCookie, withTTL(ttl))
        if (exists && stored === undefined) throw tooLarge()
      } catch (error) {
        if (error !== OVERTAKEN) throw error
      }
    })
  }

  /** Deletes the session. */
  destroy(id: string, callback?: Callback): void {
    answer('destroy', id, callback, async () => {
      await this.#opened.cache.delete(this.#keyOf(id).entryKey)
    })
  }

  /** Calls back with an object that maps each unexpired session's id to the session. */
  override all(callback: Callback<Record<string, Data>>): void {
    answer('all', undefined, callback, async () => {
      const entries = await this.#list('entries', entriesOf)
      const pairs = entries.map((entry) => hostEntry(this.#prefix, entry))
      return Object.fromEntries(pairs.map(([id, text]) => [id as string, parse(text)]))
    })
  }

  /** Calls back with the number of unexpired sessions. */
  override length(callback: Callback<number>): void {
    answer('length', undefined, callback, async () => (await this.#list('keys', keysOf)).length)
  }

  /** Deletes all the sessions under this store's prefix. */
  override clear(callback?: Callback): void {
    answer('clear', undefined, callback, async () => {
      await this.#opened.cache.deleteByPrefix(this.#prefix)
    })
  }

  /** Closes the cache if the store created it. A `SharedCache` that you gave it stays open. */
  close(): Promise<void> {
    return this.#opened.close()
  }

  /** Calls {@link close} at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  async #list<T>(
    listing: 'keys' | 'entries',
    itemsOf: (page: Page, client: Client) => T[],
  ): Promise<T[]> {
    const params = { listing, prefix: this.#prefix, allowStale: false }
    return (await list(clientOf(this.#opened.cache), params, itemsOf))!
  }

  /** The memory store uses an id as a property's name, so `7` and `'7'` are one session. */
  #keyOf(id: unknown): HostKey {
    return new HostKey(this.#prefix, typeof id === 'object' && id !== null ? id : String(id))
  }

  #ttlOf(data: Partial<Data> | undefined): number {
    const left = timeLeft(data)
    if (!Number.isNaN(left)) return justUnder(left)
    const maxAge = data?.cookie?.maxAge
    return typeof maxAge === 'number' && maxAge > 0 ? maxAge : this.#ttl
  }
}

const parse = (text: unknown): Data => JSON.parse(text as string) as Data

/** Milliseconds until the session's cookie expires, or NaN if it has no valid expiry. */
function timeLeft(data: Partial<Data> | undefined): number {
  const expires = data?.cookie?.expires
  return expires ? new Date(expires).getTime() - Date.now() : NaN
}

const tooLarge = (): CacheError =>
  new CacheError(
    'ERR_CACHE_TOO_LARGE',
    "The session is larger than the namespace's maxEntrySize or maxSize.",
  )

/**
 * Passes the outcome of `work` to a Node-style callback. The callback runs outside the promise chain,
 * so that an error it throws is not swallowed.
 */
function answer<T>(
  method: string,
  data: unknown,
  callback: Callback<T> | undefined,
  work: (charge: Charge) => Promise<T>,
): void {
  const rename = (error: unknown): unknown => failureOf(`SessionStore.${method}`, error)
  const fail = (error: unknown): void => {
    const { code, message } = error as CacheError
    if (callback) process.nextTick(callback, error)
    else if (code === 'ERR_CACHE_OVERLOADED') warnOnce(code, message, `SessionStore ${code}`)
    else warn(code, message)
  }
  // A refusal makes no promise, because a flood's refusals all stay in memory until it ends.
  if (!hasRoom()) return fail(rename(overloaded()))
  admit(data, work, rename).then(
    (result) => callback && process.nextTick(callback, null, result),
    fail,
  )
}
