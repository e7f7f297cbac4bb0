/** A store for express-session. */
import session from 'express-session'
import { CacheError, warn } from '../common/errors.js'
import { checkOptions, NAME, type Schema, WAIT } from '../common/validate.js'
import type { Page } from '../protocol/messages.js'
import { type Client, clientOf, entriesOf, keysOf, list } from '../worker/internal.js'
import { type CacheSource, FRESH, isCache, type Opened, openSource, withTTL } from './source.js'

export interface SessionStoreOptions {
  /** In front of each session's id. Default: `'session:'`. */
  prefix?: string
  /** Milliseconds that a session lives if its cookie does not say. Default: the cache's, or a day. */
  ttl?: number
}

type Data = session.SessionData
type Callback<T = void> = (error: unknown, result?: T) => void

const SCHEMA: Schema<SessionStoreOptions> = { prefix: NAME, ttl: WAIT }
const DAY = 86_400_000

/** An owner that does not answer is an error for the request, never a missing session. */
export class SessionStore extends session.Store {
  readonly #opened: Opened<string>
  readonly #prefix: string
  readonly #ttl: number

  /** Default namespace: `'sessions'`. */
  constructor(source: CacheSource = {}, options: SessionStoreOptions = {}) {
    super()
    checkOptions(options, SCHEMA)
    this.#opened = openSource(source, { namespace: 'sessions', ttlAutopurge: true })
    this.#prefix = options.prefix ?? 'session:'
    this.#ttl =
      options.ttl ?? (clientOf(isCache(source) ? source : this.#opened.cache).options.ttl || DAY)
  }

  get(id: string, callback: Callback<Data | null>): void {
    answer(callback, async () => {
      const text = await this.#opened.cache.get(this.#prefix + id, FRESH)
      return text === undefined ? null : (JSON.parse(text) as Data)
    })
  }

  set(id: string, data: Data, callback?: Callback): void {
    answer(callback, async () => {
      const { cache } = this.#opened
      const ttl = this.#ttlOf(data)
      if (ttl <= 0) return void (await cache.delete(this.#prefix + id))
      // As JSON, because a session is an object with methods, whose cookie writes itself by `toJSON`.
      if (await cache.set(this.#prefix + id, JSON.stringify(data), withTTL(ttl))) return
      throw new CacheError(
        'ERR_CACHE_TOO_LARGE',
        "The session is larger than the namespace's maxEntrySize or maxSize.",
      )
    })
  }

  /** Moves only the deadline: it neither undoes another request's change nor brings back a logout. */
  override touch(id: string, data: Data, callback?: (error?: unknown) => void): void {
    answer(callback, async () => {
      const { cache } = this.#opened
      const ttl = this.#ttlOf(data)
      await (ttl > 0 ? cache.touch(this.#prefix + id, ttl) : cache.delete(this.#prefix + id))
    })
  }

  destroy(id: string, callback?: Callback): void {
    answer(callback, async () => void (await this.#opened.cache.delete(this.#prefix + id)))
  }

  /** By id. */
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

  override length(callback: Callback<number>): void {
    answer(callback, async () => (await this.#list('keys', keysOf)).length)
  }

  override clear(callback?: Callback): void {
    answer(callback, async () => void (await this.#opened.cache.deleteByPrefix(this.#prefix)))
  }

  /** Closes the cache, if the store made it. */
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

/** On a tick of its own, so that what the callback throws is not swallowed by the promise. */
function answer<T>(callback: Callback<T> | undefined, work: () => Promise<T>): void {
  work().then(
    (result) => callback && process.nextTick(callback, null, result),
    (error: CacheError) =>
      callback ? process.nextTick(callback, error) : warn(error.code, error.message),
  )
}
