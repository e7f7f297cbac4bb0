/** The public methods of the layered cache. The work behind them is in `operations/`. */
import { EventEmitter } from 'node:events'
import { guarded, messageOf, show, warn } from '../common/errors.js'
import { badArgument, itemsOf, pairsOf } from '../common/iterables.js'
import { Charge, checkRoom, Cost } from '../common/pending.js'
import {
  checkArgument,
  checked,
  checkOption,
  checkOptions,
  DURATION,
  FINITE,
  FUNCTION,
  invalidOption,
} from '../common/validate.js'
import { checkBatchBytes } from '../worker/internal.js'
import { type CallPlan, LayerContext } from './context.js'
import { classesOf } from './drivers/choose.js'
import { Invalidation, sourcesOfChanges } from './invalidation/invalidation.js'
import { type LayerError, LayerState, type LayerStats } from './layer-state.js'
import { keepFresh } from './operations/keep-fresh.js'
import type { Entry } from './operations/layer-operation.js'
import { has, lookUp } from './operations/lookup.js'
import { SetBatcher } from './operations/set-batcher.js'
import * as writes from './operations/writes.js'
import {
  type AnyOptions,
  CALL_SCHEMA,
  type CallOptions,
  type ComputeDetails,
  KEEP_FRESH_SCHEMA,
  type KeepFreshOptions,
  LAYERED_SCHEMA,
  type LayeredOptions,
  type LayerKey,
  type LayerSource,
} from './options.js'
import { keepQuery } from './queries.js'
import { CALL_BYTES, weighEntries, weighKeys } from './weights.js'

/** The events that a `LayeredCache` emits, with their arguments. */
export interface LayerEvents {
  /** A layer failed or timed out, whether or not a call rejected for it. */
  failure: [error: LayerError]
  /** A background refresh by `keepFresh` failed. It will be tried again. */
  refreshError: [error: unknown, key: LayerKey]
}

/** The result of `LayeredCache.stats()`. */
export interface LayeredStats {
  /** The number of times that this instance has called `compute`. */
  computes: number
  /** This instance's counts for each layer, fastest first. */
  layers: LayerStats[]
}

type Entries<V, Q> =
  | Iterable<readonly [query: Q, value: V | undefined, options?: { ttl?: number }]>
  | Readonly<Record<string, V | undefined>>

const VIEW_METHODS = [
  'get',
  'getMany',
  'has',
  'hasMany',
  'set',
  'setMany',
  'delete',
  'deleteMany',
  'clear',
] as const

/** The cache's methods confined to one layer. They use the cache's keys, and never call `compute`. */
export interface LayerView<V, Q> extends Pick<LayeredCache<V, Q>, (typeof VIEW_METHODS)[number]> {
  /** The layer's `name` option, or else its kind. */
  readonly name: string
  /** The object that was given as the layer. */
  readonly source: object
  /**
   * Counts the layer's entries in the cache's namespace, or gives `undefined` if the layer cannot
   * count. In Redis this scans the keys.
   */
  size(): Promise<number | undefined>
}

/**
 * Several caches used as one. Reads go from the fastest layer to the slowest and fill the faster ones;
 * writes go the other way. `V` is the type of values. `Q` is the type of the queries that callers pass,
 * which are keys unless the `key` option converts them.
 *
 * @example
 * const cache = new LayeredCache([new SharedCache({ max: 10_000 }), redisLayer({ url })], {
 *   compute: (id: number) => db.find(id),
 *   ttl: 60_000,
 * })
 * const user = await cache.get(7)
 */
export class LayeredCache<V = unknown, Q = LayerKey> extends EventEmitter<LayerEvents> {
  readonly #ctx: LayerContext
  readonly #setBatcher: SetBatcher
  readonly #invalidations: Invalidation[] = []
  readonly #refreshers = new Map<LayerKey, () => void>()
  /**
   * The first readable layer, if its driver has `get`. A hit there skips the setup that a miss needs.
   */
  readonly #firstLayer: LayerState | undefined
  #pending = 0
  #onIdle: (() => void) | undefined
  #closing: Promise<void> | undefined

  /** Takes the layers, fastest first. Throws if a layer or an option is invalid. */
  constructor(layers: ReadonlyArray<LayerSource<NoInfer<V>>>, options: LayeredOptions<V, Q> = {}) {
    super()
    if (!Array.isArray(layers))
      throw invalidOption('The layers must be an array, the fastest first.')
    checkOptions<AnyOptions>(options, LAYERED_SCHEMA)
    const own = { ...options, layers: options.layers && [...options.layers] } as AnyOptions
    const common = { ...own, classes: classesOf(layers) }
    const states = layers.map(
      (layer, i) => new LayerState(layer, i, common, (error, isNew) => this.#failed(error, isNew)),
    )
    const ctx = (this.#ctx = new LayerContext(states, own))
    this.#setBatcher = new SetBatcher(ctx)
    const first = ctx.defaultPlan.readable.at(0)
    this.#firstLayer = first?.driver.get && first

    for (const [source, above] of sourcesOfChanges(states))
      this.#invalidations.push(new Invalidation(ctx, source, above))
    if (this.#invalidations.length === 0) return
    const started = this.#invalidations.map((invalidation) => invalidation.started)
    ctx.starting = Promise.all(started).then(() => (ctx.starting = undefined))
  }

  /** The count of layers. */
  get depth(): number {
    return this.#ctx.layers.length
  }

  /**
   * Reads the value from the fastest layer that has it, or else from `compute`, and copies it into the
   * faster layers. A layer that fails is skipped.
   *
   * @example
   * await cache.get('user:7')
   * await cache.get('user:7', { compute: false }) // undefined if no layer has it
   */
  get(query: Q, options?: CallOptions<V, Q>): Promise<V | undefined> {
    const ctx = this.#ctx
    const layer = this.#firstLayer
    if (options !== undefined || !layer || ctx.starting || ctx.closed || !layer.admits()) {
      return this.#getOne(query, options)
    }
    try {
      const key = ctx.keyOf(query)
      // Waiting for the layer's own promise would make each hit an async call.
      const hit = layer.healthy && !ctx.options.isValue && layer.driver.nearHit?.(key)
      if (hit) layer.counts.hits++
      else checkRoom()
      const kept = !hit && ctx.defaultPlan.compute ? keepQuery(query) : query
      return (hit || this.#getFirst(layer, key, kept)) as Promise<V | undefined>
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /**
   * Like `get`, with `loader` as the `compute`. A write or a deletion of the key during the load never
   * makes the call reject. The result of that load is not stored, and no call that began after the write
   * gets it.
   *
   * @example
   * const user = await cache.getOrSet(id, () => db.find(id), { ttl: 60_000 })
   */
  async getOrSet<R extends V | undefined, Query extends Q = Q>(
    query: Query,
    loader: (query: Query, details: ComputeDetails) => R | PromiseLike<R>,
    options?: Omit<CallOptions<V, Q>, 'compute'>,
  ): Promise<R> {
    checkArgument('loader', loader, FUNCTION)
    const own = checked(options, CALL_SCHEMA)
    if (own?.compute !== undefined)
      throw invalidOption('Option compute cannot go with getOrSet, whose loader takes its place.')
    const [[key]] = this.#keysOf([query])
    const loading = { compute: loader as CallPlan['compute'], refuses: 'any cycle' } as const
    const wanted = new Map([[key, keepQuery(query)]])
    const values = await this.#run(options, weighKeys([key], Cost.load), (ctx, call) =>
      lookUp(ctx, { ...call, ...loading }, wanted),
    )
    return values.get(key) as R
  }

  /**
   * Reads several values, in the order of the queries. Each layer is asked for all the keys that are
   * still missing in one batch.
   *
   * @example
   * const [ada, alan] = await cache.getMany(['user:1', 'user:2'])
   */
  async getMany(queries: Iterable<Q>, options?: CallOptions<V, Q>): Promise<Array<V | undefined>> {
    const [keys, all] = this.#keysOf(queries)
    const { compute } = this.#ctx.planOf(options)
    const wanted = new Map(keys.map((key, i) => [key, compute && keepQuery(all[i])]))
    const values = await this.#run(options, weighKeys(keys, compute ? Cost.load : 0), (ctx, call) =>
      lookUp(ctx, call, wanted),
    )
    return keys.map((key) => values.get(key) as V | undefined)
  }

  /** Whether any layer has the key. It fills no layer and computes nothing. */
  async has(query: Q, options?: CallOptions<V, Q>): Promise<boolean> {
    checkRoom()
    return (await this.hasMany([query], options))[0]
  }

  /** Like `has` for several queries. The answers are in the order of the queries. */
  async hasMany(queries: Iterable<Q>, options?: CallOptions<V, Q>): Promise<boolean[]> {
    const [keys] = this.#keysOf(queries)
    return this.#run(options, weighKeys(keys), (ctx, call) => has(ctx, call, keys))
  }

  /**
   * Writes the value to every writable layer, slowest first. `undefined` deletes the key. If a layer
   * does not confirm the write, the others are still tried, and the call then rejects.
   *
   * @example
   * await cache.set('user:7', { name: 'Ada' }, { ttl: 5000 })
   */
  async set(query: Q, value: V | undefined, options?: CallOptions<V, Q>): Promise<void> {
    const call = this.#ctx.planOf(options)
    const deadline = performance.now() + call.ttl
    await this.#write(call, [{ key: this.#ctx.keyOf(query), value, deadline }])
  }

  /**
   * Like `set` for several entries: `[query, value, { ttl }?]` items, a Map or a plain object.
   *
   * @example
   * await cache.setMany([['a', 1], ['b', 2, { ttl: 5000 }]])
   */
  async setMany(entries: Entries<V, Q>, options?: CallOptions<V, Q>): Promise<void> {
    const ctx = this.#ctx
    const call = ctx.planOf(options)
    const now = performance.now()
    const byKey = new Map<LayerKey, Entry>()
    for (const item of itemsOf('entries', pairsOf(entries))) {
      if (!Array.isArray(item) || item.length < 2 || item.length > 3) {
        throw badArgument(
          `Each entry must be [key, value] or [key, value, { ttl }]; got ${show(item)}.`,
        )
      }
      const key = ctx.keyOf(item[0])
      const ttl = checked<{ ttl?: number }>(item[2], { ttl: DURATION })?.ttl ?? call.ttl
      byKey.set(key, { key, value: item[1], deadline: now + (ttl || Infinity) })
    }
    await this.#write(call, [...byKey.values()])
  }

  /**
   * Deletes the key from every writable layer. Resolves to whether any layer reported having it.
   *
   * @example
   * await cache.delete('user:7')
   */
  async delete(query: Q, options?: CallOptions<V, Q>): Promise<boolean> {
    checkRoom()
    return (await this.deleteMany([query], options)) > 0
  }

  /** Deletes several keys. Resolves to the number of them that any layer reported having. */
  async deleteMany(queries: Iterable<Q>, options?: CallOptions<V, Q>): Promise<number> {
    const gone = [...new Set(this.#keysOf(queries)[0])].map((key) => ({
      key,
      value: undefined,
      deadline: 0,
    }))
    const result = await this.#run(options, weighEntries(gone), (ctx, call) =>
      writes.write(ctx, call, gone),
    )
    writes.confirm(result)
    return Math.max(result.deleted.size, result.unnamedDeletes)
  }

  /**
   * Empties every writable layer or, if the cache has a namespace, deletes only that namespace's keys.
   * Await it before you write again.
   */
  async clear(options?: CallOptions<V, Q>): Promise<void> {
    return this.#run(options, 0, writes.clear)
  }

  /**
   * Adds `amount` (default: 1) to a counter, and resolves to the new count. The addition is atomic in
   * the slowest Redis or `SharedCache` layer, and the other layers drop the key. A counter keeps the
   * TTL that it was created with.
   *
   * @example
   * const views = await cache.incr('views', 1, { ttl: 60_000 })
   */
  async incr(query: Q, amount = 1, options?: CallOptions<V, Q>): Promise<number> {
    checkArgument('amount', amount, FINITE)
    const key = this.#ctx.keyOf(query)
    return this.#run(options, weighKeys([key]), (ctx, call) => writes.incr(ctx, call, key, amount))
  }

  /** Subtracts `amount` (default: 1) from a counter. See {@link incr}. */
  async decr(query: Q, amount = 1, options?: CallOptions<V, Q>): Promise<number> {
    checkArgument('amount', amount, FINITE)
    checkRoom()
    return this.incr(query, -amount, options)
  }

  /**
   * Computes the value again, writes it to every writable layer, and resolves to it. The value is not
   * stored if another write of the key lands during the compute.
   *
   * @example
   * const user = await cache.refresh('user:7')
   */
  async refresh(query: Q, options?: CallOptions<V, Q>): Promise<V | undefined> {
    const key = this.#ctx.keyOf(query)
    const kept = keepQuery(query)
    return this.#run(options, weighKeys([key], Cost.load), (ctx, call) => {
      checkOption('compute', call.compute, FUNCTION)
      return writes.refresh(ctx, call, key, kept) as Promise<V | undefined>
    })
  }

  /**
   * Copies the last layer's value to the other layers, and resolves to it. If the last layer lacks the
   * key, the others drop it.
   */
  async sync(query: Q, options?: CallOptions<V, Q>): Promise<V | undefined> {
    checkRoom()
    return (await this.syncMany([query], options))[0]
  }

  /** Like `sync` for several queries. The values are in the order of the queries. */
  async syncMany(queries: Iterable<Q>, options?: CallOptions<V, Q>): Promise<Array<V | undefined>> {
    const [keys] = this.#keysOf(queries)
    const distinct = [...new Set(keys)]
    const values = await this.#run(options, weighKeys(keys), (ctx, call) =>
      writes.sync(ctx, call, distinct),
    )
    const byKey = new Map(distinct.map((key, i) => [key, values[i]]))
    return keys.map((key) => byKey.get(key) as V | undefined)
  }

  /**
   * Computes the key whenever it is missing or about to expire, until the returned function is called.
   * However many processes ask for this, only one does each refresh. Throws unless there is a writable
   * layer, a `compute`, and a TTL longer than `ahead`.
   *
   * @example
   * const stop = cache.keepFresh('rates', { compute: loadRates, ttl: 60_000, ahead: 10_000 })
   */
  keepFresh(query: Q, options?: KeepFreshOptions<V, Q>): () => void {
    const ctx = this.#ctx
    ctx.checkOpen()
    checkRoom()
    const key = ctx.keyOf(query)
    const { ahead, ...rest } = checked(options, KEEP_FRESH_SCHEMA) ?? {}
    const onError = (error: unknown): void => this.#refreshFailed(error, key)
    const stop = keepFresh(ctx, ctx.planOf(rest), { key, query: keepQuery(query), ahead, onError })
    this.#refreshers.get(key)?.()
    this.#refreshers.set(key, stop)
    return () => {
      stop()
      if (this.#refreshers.get(key) === stop) this.#refreshers.delete(key)
    }
  }

  /**
   * Returns a view of one layer, chosen by index or name. Throws unless exactly one layer matches.
   *
   * @example
   * await cache.layer('redis').has('user:7')
   */
  layer(which: number | string): LayerView<V, Q> {
    const layer = this.#ctx.layerOf(which)
    const arity = { clear: 0, set: 2 } as Record<string, number | undefined>
    const methods = VIEW_METHODS.map((name) => {
      const at = arity[name] ?? 1
      const method = (...args: unknown[]): unknown => {
        args[at] = { ...(args[at] as object), layers: [layer.index], compute: false }
        return (this[name] as (...args: unknown[]) => unknown)(...args)
      }
      return [name, method]
    })
    const size = async (): Promise<number | undefined> =>
      this.#run(undefined, 0, (ctx) => layer.driver.size(ctx.prefix, layer.withTimeout('read')))
    return {
      ...Object.fromEntries(methods),
      name: layer.name,
      source: layer.source,
      size,
    } as LayerView<V, Q>
  }

  /** This instance's count of computes, and its counts for each layer. */
  async stats(): Promise<LayeredStats> {
    return { computes: this.#ctx.computes, layers: this.#ctx.layers.map((layer) => layer.stats()) }
  }

  /**
   * Waits for pending calls, and closes the connections and timers that this cache started. The caches
   * and Redis clients that you gave it stay open.
   */
  close(): Promise<void> {
    this.#ctx.closed = true
    for (const stop of this.#refreshers.values()) stop()
    const idle = (resolve: () => void): void => {
      if (this.#pending === 0) resolve()
      else this.#onIdle = resolve
    }
    return (this.#closing ??= new Promise<void>(idle).then(async () => {
      for (const invalidation of this.#invalidations) invalidation.close()
      for (const layer of this.#ctx.layers) await layer.driver.close?.()
    }))
  }

  /** Calls {@link close} at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  async #getOne(query: Q, options: CallOptions<V, Q> | undefined): Promise<V | undefined> {
    // A method that awaits another checks first, so that a refused call leaves no suspended function.
    checkRoom()
    return (await this.getMany([query], options))[0]
  }

  /** Reads the first layer, and falls back to a full lookup if that layer has no value. */
  async #getFirst(layer: LayerState, key: LayerKey, query: unknown): Promise<unknown> {
    const ctx = this.#ctx
    // The charge covers a miss, because a call that has been admitted is not refused.
    const bytes = CALL_BYTES + weighKeys([key], ctx.defaultPlan.compute ? Cost.load : 0)
    const charge = new Charge(bytes)
    let value: unknown
    try {
      value = await layer.driver.get!(key)
      layer.recovered('read')
      if (value === undefined) layer.counts.misses++
    } catch (error) {
      layer.fail('read', error)
    } finally {
      charge.release()
    }
    if (ctx.isValue(value)) {
      layer.counts.hits++
      return value
    }
    if (value !== undefined) layer.counts.misses++
    const lookup = lookUp(ctx, ctx.defaultPlan, new Map([[key, query]]), layer)
    return (await this.#track(lookup, bytes)).get(key)
  }

  #write(call: CallPlan, entries: Entry[]): Promise<unknown> {
    checkRoom()
    const encoded = writes.encode(this.#ctx, call, entries)
    return this.#run(undefined, weighEntries(encoded), () => this.#setBatcher.write(call, encoded))
  }

  /** Admits a call and starts it. `bytes` is the size of its keys and values. */
  #run<T>(
    options: unknown,
    bytes: number,
    work: (ctx: LayerContext, call: CallPlan) => Promise<T>,
  ): Promise<T> {
    const ctx = this.#ctx
    ctx.checkOpen()
    const call = ctx.planOf(options)
    checkRoom()
    const working = ctx.starting ? ctx.starting.then(() => work(ctx, call)) : work(ctx, call)
    return this.#track(working, CALL_BYTES + bytes)
  }

  #track<T>(work: Promise<T>, bytes: number): Promise<T> {
    const charge = new Charge(bytes)
    const ended = (): void => {
      charge.release()
      if (--this.#pending === 0) this.#onIdle?.()
    }
    this.#pending++
    work.then(ended, ended)
    return work
  }

  #keysOf(queries: unknown): [keys: LayerKey[], queries: unknown[]] {
    const all = itemsOf('keys', queries)
    const keys = all.map((query) => this.#ctx.keyOf(query))
    checkBatchBytes(keys)
    return [keys, all]
  }

  /**
   * Warns if nothing listens, so that a layer that is down is not mistaken for one that always misses.
   */
  #failed(error: LayerError, isNew: boolean): void {
    if (isNew && this.listenerCount('failure') === 0) warn(error.code, error.message)
    guarded('failure', () => this.emit('failure', error))
  }

  #refreshFailed(error: unknown, key: LayerKey): void {
    if (this.listenerCount('refreshError') > 0)
      guarded('refreshError', () => this.emit('refreshError', error, key))
    else warn('HIVECACHE_REFRESH', `Refreshing key ${show(key)} failed: ${messageOf(error)}`)
  }
}
