/** A store for express-session. */
import session from 'express-session'
import { CacheError, warn } from '../common/errors.js'
import { checkOptions, NAME, type Schema, WAIT } from '../common/validate.js'
import type { Page } from '../protocol/messages.js'
import { type Client, clientOf, entriesOf, keysOf, list } from '../worker/internal.js'
import { type CacheSource, FRESH, isCache, type Opened, openSource, withTTL } from './source.js'

/** Options for a `SessionStore`. */
export interface SessionStoreOptions {
  /** The prefix that is put before a session's id to make its key. Default: `'session:'`. */
  prefix?: string
  /** The TTL in milliseconds of a session whose cookie has no expiry. Default: the cache's, or a day. */
  ttl?: number
}

type Data = session.SessionData
type Callback<T = void> = (error: unknown, result?: T) => void

const SCHEMA: Schema<SessionStoreOptions> = { prefix: NAME, ttl: WAIT }
const DAY = 86_400_000

/**
 * A store for express-session that all processes share. If the owner does not answer, the request gets
 * an error rather than a missing session.
 *
 * @example
 * app.use(session({ store: new SessionStore(), secret, resave: false, saveUninitialized: false }))
 */
export class SessionStore extends session.Store {
  readonly #opened: Opened<string>
  readonly #prefix: string
  readonly #ttl: number

  /** Takes a `SharedCache`, or the options for a new one, whose namespace defaults to `'sessions'`. */
  constructor(source: CacheSource = {}, options: SessionStoreOptions = {}) {
    super()
    checkOptions(options, SCHEMA)
    this.#opened = openSource(source, { namespace: 'sessions', ttlAutopurge: true })
    this.#prefix = options.prefix ?? 'session:'
    this.#ttl =
      options.ttl ?? (clientOf(isCache(source) ? source : this.#opened.cache).options.ttl || DAY)
  }

  /** Calls back with the session, or with `null` if it is missing or has expired. */
  get(id: string, callback: Callback<Data | null>): void {
    answer(callback, async () => {
      const text = await this.#opened.cache.get(this.#prefix + id, FRESH)
      return text === undefined ? null : (JSON.parse(text) as Data)
    })
  }

  /**
   * Stores the session until its cookie expires. Fails with `ERR_CACHE_TOO_LARGE` if it does not fit.
   */
  set(id: string, data: Data, callback?: Callback): void {
    answer(callback, async () => {
      const { cache } = this.#opened
      const ttl = this.#ttlOf(data)
      if (ttl <= 0) return void (await cache.delete(this.#prefix + id))
      // Store JSON, because a session has methods and its cookie relies on `toJSON`.
      if (await cache.set(this.#prefix + id, JSON.stringify(data), withTTL(ttl))) return
      throw new CacheError(
        'ERR_CACHE_TOO_LARGE',
        "The session is larger than the namespace's maxEntrySize or maxSize.",
      )
    })
  }

  /**
   * Updates only the session's expiry, so it cannot undo another request's change or restore a session
   * that was destroyed.
   */
  override touch(id: string, data: Data, callback?: (error?: unknown) => void): void {
    answer(callback, async () => {
      const { cache } = this.#opened
      const ttl = this.#ttlOf(data)
      await (ttl > 0 ? cache.touch(this.#prefix + id, ttl) : cache.delete(this.#prefix + id))
    })
  }

  /** Deletes the session. */
  destroy(id: string, callback?: Callback): void {
    answer(callback, async () => void (await this.#opened.cache.delete(this.#prefix + id)))
  }

  /** Calls back with an object that maps each unexpired session's id to the session. */
  override all(callback: Callback<Record<string, Data>>): void {
    answer(callback, async () => {
      const entries = await this.#list('entries', entriesOf)
      const pairs = entries.map(
        ([key, text]) =>
          [(key as string).slice(this.#prefix.length), JSON.parse(text as string) as Data] as const,
      )
      return Object.fromEntries(pairs)
    })
  }

  /** Calls back with the number of unexpired sessions. */
  override length(callback: Callback<number>): void {
    answer(callback, async () => (await this.#list('keys', keysOf)).length)
  }

  /** Deletes all the sessions under this store's prefix. */
  override clear(callback?: Callback): void {
    answer(callback, async () => void (await this.#opened.cache.deleteByPrefix(this.#prefix)))
  }

  /** Closes the cache if the store created it. A `SharedCache` that you gave it stays open. */
  close(): Promise<void> {
    return this.#opened.close()
  }

  async #list<T>(
    listing: 'keys' | 'entries',
    itemsOf: (page: Page, client: Client) => T[],
  ): Promise<T[]> {
    const params = { listing, prefix: this.#prefix, allowStale: false }
    return (await list(clientOf(this.#opened.cache), params, itemsOf))!
  }

  #ttlOf({ cookie }: Partial<Data>): number {
    const left = cookie?.expires ? new Date(cookie.expires).getTime() - Date.now() : cookie?.maxAge
    return typeof left === 'number' && !Number.isNaN(left) ? left : this.#ttl
  }
}

/**
 * Passes the outcome of `work` to a Node-style callback. The callback runs outside the promise chain,
 * so that an error it throws is not swallowed.
 */
function answer<T>(callback: Callback<T> | undefined, work: () => Promise<T>): void {
  work().then(
    (result) => callback && process.nextTick(callback, null, result),
    (error: CacheError) =>
      callback ? process.nextTick(callback, error) : warn(error.code, error.message),
  )
}
