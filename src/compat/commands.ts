/**
 * The commands that `execute` can run: the methods of lru-cache 6, and those that the old package
 * added. Each sends its first request at once, so that calls keep their order even if not awaited.
 */
import type { Key } from '../common/keys.js'
import type { EntryDetail, ScanParams } from '../protocol/messages.js'
import type { Settings } from '../protocol/settings.js'
import { ASK, pagesOf, type Writes } from '../worker/internal.js'
import { asResult, fromKey, fromStored, toKey, toStored, viaJson } from './dialect.js'
import { toMax, toTTL, toWriteParams } from './options.js'
import { type MaybePromise, type Port, then } from './port.js'

/** An entry in a dump, in lru-cache 6's format. */
export interface Dumped {
  /** The key. */
  k: unknown
  /** The value. */
  v: unknown
  /** The `Date.now()` time at which the entry expires, or 0 if it never does. */
  e: number
}

/** An entry in the shape that lru-cache 6 stores. */
export interface Hit {
  /** The key, as it was given to `set`. */
  key: unknown
  /** The stored value, whether or not it has expired. */
  value: unknown
  /** Always 1, because the `length` option is not supported. */
  length: number
  /** The `Date.now()` time at which the entry's TTL started, or 0 if it has no TTL. */
  now: number
  /** The entry's TTL in milliseconds, or 0 if it has none. */
  maxAge: number
}

type Visitor = (value: unknown, key: unknown, cache: unknown) => unknown

const nothing = (): void => {}

export class Commands {
  readonly #port: Port
  readonly #local: boolean
  readonly #view: () => unknown

  /** `view` returns the object that `forEach` passes to its callback as the cache. */
  constructor(port: Port, view: () => unknown) {
    this.#port = port
    this.#local = port.local
    this.#view = view
  }

  get(key: unknown): unknown {
    return this.#port.get(this.#key(key))
  }

  /** Like `get`, it drops an expired entry. */
  peek(key: unknown): unknown {
    const near = this.#port.peekNear(this.#key(key))
    if (near !== ASK) return near
    const found = this.#port.run('readAndReport', this.#key(key), 'peek', undefined)
    return then(found, ({ state, result }) => {
      const value = fromStored(result as never, this.#local)
      return state === 'stale' ? then(this.#dropExpired(key), () => value) : value
    })
  }

  has(key: unknown): MaybePromise<boolean> {
    return this.#port.has(this.#key(key))
  }

  set(key: unknown, value: unknown, maxAge?: unknown): MaybePromise<boolean> {
    const params = toWriteParams(this.#argument(maxAge))
    return this.#port.run('set', this.#key(key), toStored(value, this.#local), params)
  }

  del(key: unknown): MaybePromise<void> {
    return then(this.#port.run('delete', this.#key(key)), nothing)
  }

  incr(key: unknown, amount?: unknown): MaybePromise<number | null> {
    return this.#count(key, amount, 1)
  }

  decr(key: unknown, amount?: unknown): MaybePromise<number | null> {
    return this.#count(key, amount, -1)
  }

  mGet(given: unknown): MaybePromise<Record<string, unknown>> {
    const keys = Array.isArray(given) ? (this.#argument(given) as unknown[]) : []
    return then(this.#port.getMany(Array.from(keys, (key) => this.#key(key))), (values) => {
      const pairs = new Map(values.map((value, i) => [String(keys[i]), value]))
      return Object.fromEntries(
        [...pairs].filter(([, value]) => this.#local || value !== undefined),
      )
    })
  }

  mSet(given: unknown, maxAge?: unknown): MaybePromise<void> {
    const pairs = this.#argument(given)
    const entries =
      typeof pairs === 'object' && pairs !== null
        ? Object.entries(pairs as Record<string, unknown>)
        : []
    return this.#write(entries.map(([key, value]) => [key, value, this.#argument(maxAge)]))
  }

  mDel(keys: unknown): MaybePromise<void> {
    if (!Array.isArray(keys)) return
    // To `setMany`, a missing value is a delete.
    return this.#send([Array.from(keys, (key) => this.#key(key)), [], []])
  }

  reset(): MaybePromise<void> {
    return this.#port.run('clear')
  }

  prune(): MaybePromise<void> {
    return then(this.#port.run('purgeStale'), nothing)
  }

  /** `keys` and `values` both include expired entries. */
  keys(): MaybePromise<unknown[]> {
    return this.#port.list({ listing: 'keys', allowStale: true }, (page) => page.keys.map(fromKey))
  }

  values(): MaybePromise<unknown[]> {
    return this.#port.list({ listing: 'values', allowStale: true }, (page) =>
      page.values.map((stored) => fromStored(stored, this.#local)),
    )
  }

  dump(): MaybePromise<Dumped[]> {
    return then(this.#hits({ allowStale: false }), (hits) =>
      hits.map(({ key, value, now, maxAge }) => ({ k: key, v: value, e: now + maxAge })),
    )
  }

  load(dumped: unknown): MaybePromise<void> {
    const now = Date.now()
    const living = Array.from(this.#argument(dumped) as Dumped[]).filter(({ e }) => !e || e > now)
    const entries = living.reverse().map(({ k, v, e }) => [k, v, e ? e - now : 0])
    return all([this.reset(), this.#write(entries)])
  }

  pop(): MaybePromise<Hit | null> {
    return then(this.#port.run('popEntry'), (popped) => (popped ? this.#hit(...popped) : null))
  }

  forEach(visit: Visitor, thisArg?: unknown): MaybePromise<void> {
    return this.#each(false, visit, thisArg)
  }

  rforEach(visit: Visitor, thisArg?: unknown): MaybePromise<void> {
    return this.#each(true, visit, thisArg)
  }

  /** Returns a copy of the list of entries, whereas lru-cache 6 returns its own linked list. */
  dumpLru(): MaybePromise<Hit[] & { toArray(): Hit[] }> {
    return then(this.#hits({ allowStale: true }), (hits) =>
      Object.assign(hits, { toArray: () => [...hits] }),
    )
  }

  length(): MaybePromise<number> {
    return this.#port.run('size')
  }

  itemCount(): MaybePromise<number> {
    return this.length()
  }

  max(max?: unknown): MaybePromise<number | null> {
    const given = max || max === 0 ? { max: toMax(max) } : {}
    return then(this.#configure(given), (now) => asResult(now.max || Infinity, this.#local))
  }

  maxAge(maxAge?: unknown): MaybePromise<number | null> {
    const given = maxAge || maxAge === 0 ? { ttl: toTTL(maxAge) } : {}
    return then(this.#configure(given), (now) => asResult(now.ttl, this.#local))
  }

  allowStale(stale?: unknown): MaybePromise<boolean> {
    const given = stale === undefined || stale === null ? {} : { allowStale: Boolean(stale) }
    return then(this.#configure(given), (now) => now.allowStale)
  }

  #configure(settings: Partial<Settings>): MaybePromise<Settings> {
    return this.#port.run('configure', settings)
  }

  #key(key: unknown): Key {
    return this.#port.checkKey(toKey(key, this.#local))
  }

  #argument(argument: unknown): unknown {
    return this.#local ? argument : viaJson(argument)
  }

  #count(key: unknown, amount: unknown, sign: number): MaybePromise<number | null> {
    const change = ((this.#argument(amount) as number) || 1) * sign
    const count = this.#port.run('incrLoosely', this.#key(key), change)
    return then(count, (count) => asResult(count, this.#local))
  }

  /**
   * Drops an expired entry by reading it. Unlike a delete, this spares a value that was set meanwhile.
   */
  #dropExpired(key: unknown): MaybePromise<unknown> {
    return this.#port.run('get', this.#key(key), undefined)
  }

  #write(entries: unknown[][]): MaybePromise<void> {
    return this.#send([
      entries.map(([key]) => this.#key(key)),
      entries.map(([, value]) => toStored(value, this.#local)),
      entries.map(([, , maxAge]) => toWriteParams(maxAge)),
    ])
  }

  #send(writes: Writes): MaybePromise<void> {
    return all(pagesOf(writes).map((page) => this.#port.run('setMany', ...page)))
  }

  #each(oldestFirst: boolean, visit: Visitor, thisArg: unknown): MaybePromise<void> {
    const view = this.#view()
    return then(this.#hits({ oldestFirst }), (hits) => {
      const pruned = this.prune()
      for (const { key, value } of hits) visit.call(thisArg || view, value, key, view)
      return pruned
    })
  }

  #hits(params: Omit<ScanParams, 'listing'>): MaybePromise<Hit[]> {
    return this.#port.list({ listing: 'details', ...params }, (page) =>
      page.keys.map((key, i) => this.#hit(key, page.details[i])),
    )
  }

  #hit(key: Key, { value, ttl = 0, age }: EntryDetail): Hit {
    const now = ttl ? Math.round(Date.now() - age) : 0
    return { key: fromKey(key), value: fromStored(value, this.#local), length: 1, now, maxAge: ttl }
  }
}

function all(results: unknown[]): MaybePromise<void> {
  if (results.some((result) => result instanceof Promise)) return Promise.all(results).then(nothing)
}

export function execute(commands: Commands, name: string, args: unknown[]): unknown {
  if (name === 'constructor' || !Object.hasOwn(Commands.prototype, name)) {
    throw new Error(`LRUCache.${name}() is not a valid function`)
  }
  return Reflect.apply(Reflect.get(commands, name) as () => unknown, commands, args)
}
