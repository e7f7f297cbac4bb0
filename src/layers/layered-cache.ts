/** The methods that users call. */
import { EventEmitter } from 'node:events'
import { guarded, messageOf, show, warn } from '../common/errors.js'
import { badArgument, itemsOf, pairsOf } from '../common/iterables.js'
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
import { type CallPlan, LayerContext } from './context.js'
import { Invalidation, sourcesOfChanges } from './invalidation/invalidation.js'
import { type LayerError, LayerState, type LayerStats } from './layer-state.js'
import { keepFresh } from './operations/keep-fresh.js'
import type { Entry } from './operations/layer-operation.js'
import { has, lookUp } from './operations/lookup.js'
import { SetBatcher } from './operations/set-batcher.js'
import * as writes from './operations/writes.js'
import {
  type AnyOptions,
  type CallOptions,
  KEEP_FRESH_SCHEMA,
  type KeepFreshOptions,
  LAYERED_SCHEMA,
  type LayeredOptions,
  type LayerKey,
  type LayerSource,
} from './options.js'

export interface LayerEvents {
  /** A layer failed or timed out, whether or not a call rejected for it. */
  failure: [error: LayerError]
  /** A refresh in the background failed. It will be tried again. */
  refreshError: [error: unknown, key: LayerKey]
}

export interface LayeredStats {
  /** Calls of `compute` in this process. */
  computes: number
  /** This instance's counts. */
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

/** One layer alone, with the cache's keys and no `compute`. */
export interface LayerView<V, Q> extends Pick<LayeredCache<V, Q>, (typeof VIEW_METHODS)[number]> {
  readonly name: string
  /** What was given as the layer. */
  readonly source: object
  /** Its count of entries, if it can tell. In Redis this scans the keys. */
  size(): Promise<number | undefined>
}

/** Several caches as one, the fastest first. `Q` is what callers pass: a key, unless `key` maps it. */
export class LayeredCache<V = unknown, Q = LayerKey> extends EventEmitter<LayerEvents> {
  readonly #ctx: LayerContext
  readonly #setBatcher: SetBatcher
  readonly #invalidations: Invalidation[] = []
  readonly #refreshers = new Map<LayerKey, () => void>()
  /** The first layer, if `get` can try it with none of the preparation that a miss needs. */
  readonly #quick: LayerState | undefined
  #pending = 0
  #onIdle: (() => void) | undefined
  #closing: Promise<void> | undefined

  /** Throws if a layer or an option is bad. */
  constructor(layers: ReadonlyArray<LayerSource<NoInfer<V>>>, options: LayeredOptions<V, Q> = {}) {
    super()
    if (!Array.isArray(layers))
      throw invalidOption('The layers must be an array, the fastest first.')
    checkOptions<AnyOptions>(options, LAYERED_SCHEMA)
    const own = { ...options } as AnyOptions
    const states = layers.map(
      (layer, i) => new LayerState(layer, i, own, (error, isNew) => this.#failed(error, isNew)),
    )
    const ctx = (this.#ctx = new LayerContext(states, own))
    this.#setBatcher = new SetBatcher(ctx)
    const first = ctx.usual.readable.at(0)
    this.#quick = first?.driver.get && first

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

  /** From the fastest layer that has it, or else from `compute`. */
  get(query: Q, options?: CallOptions<V, Q>): Promise<V | undefined> {
    const ctx = this.#ctx
    const layer = this.#quick
    if (options !== undefined || !layer || ctx.starting || ctx.closed || !layer.admits()) {
      return this.getMany([query], options).then(([value]) => value)
    }
    try {
      const key = ctx.keyOf(query)
      return this.#getFirst(layer, key, query) as Promise<V | undefined>
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** The values in the order of the queries. Each layer is asked once, for what is still missing. */
  async getMany(queries: Iterable<Q>, options?: CallOptions<V, Q>): Promise<Array<V | undefined>> {
    const [keys, all] = this.#keysOf(queries)
    const wanted = new Map(keys.map((key, i) => [key, all[i]]))
    const values = await this.#run(options, (ctx, call) => lookUp(ctx, call, wanted))
    return keys.map((key) => values.get(key) as V | undefined)
  }

  async has(query: Q, options?: CallOptions<V, Q>): Promise<boolean> {
    return (await this.hasMany([query], options))[0]
  }

  async hasMany(queries: Iterable<Q>, options?: CallOptions<V, Q>): Promise<boolean[]> {
    const [keys] = this.#keysOf(queries)
    return this.#run(options, (ctx, call) => has(ctx, call, keys))
  }

  /** Writes every writable layer. Rejects, after trying all, if one did not confirm it. */
  set(query: Q, value: V | undefined, options?: CallOptions<V, Q>): Promise<void> {
    return this.setMany([[query, value]], options)
  }

  /** Takes `[query, value, { ttl }?]` items, a Map or a plain object. */
  async setMany(entries: Entries<V, Q>, options?: CallOptions<V, Q>): Promise<void> {
    const ctx = this.#ctx
    const call = ctx.callOf(options)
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
    const encoded = writes.encode(ctx, call, [...byKey.values()])
    await this.#run(options, () => this.#setBatcher.write(call, encoded))
  }

  /** Resolves to whether some layer said that it had the key. */
  async delete(query: Q, options?: CallOptions<V, Q>): Promise<boolean> {
    return (await this.deleteMany([query], options)) > 0
  }

  async deleteMany(queries: Iterable<Q>, options?: CallOptions<V, Q>): Promise<number> {
    const gone = [...new Set(this.#keysOf(queries)[0])].map((key) => ({
      key,
      value: undefined,
      deadline: 0,
    }))
    return (await this.#run(options, (ctx, call) => writes.write(ctx, call, gone))).deleted.size
  }

  /** With a namespace, only its keys. */
  async clear(options?: CallOptions<V, Q>): Promise<void> {
    return this.#run(options, writes.clear)
  }

  /** Counts atomically in Redis, or without one in the SharedCache. The first TTL is kept. */
  async incr(query: Q, amount = 1, options?: CallOptions<V, Q>): Promise<number> {
    checkArgument('amount', amount, FINITE)
    const key = this.#ctx.keyOf(query)
    return this.#run(options, (ctx, call) => writes.incr(ctx, call, key, amount))
  }

  async decr(query: Q, amount = 1, options?: CallOptions<V, Q>): Promise<number> {
    checkArgument('amount', amount, FINITE)
    return this.incr(query, -amount, options)
  }

  /** Computes the value again, and writes it to every layer. */
  async refresh(query: Q, options?: CallOptions<V, Q>): Promise<V | undefined> {
    const key = this.#ctx.keyOf(query)
    return this.#run(options, (ctx, call) => {
      checkOption('compute', call.compute, FUNCTION)
      return writes.refresh(ctx, call, key, query) as Promise<V | undefined>
    })
  }

  /** Copies what the last layer has to the others, and resolves to it. */
  async sync(query: Q, options?: CallOptions<V, Q>): Promise<V | undefined> {
    return (await this.syncMany([query], options))[0]
  }

  async syncMany(queries: Iterable<Q>, options?: CallOptions<V, Q>): Promise<Array<V | undefined>> {
    const [keys] = this.#keysOf(queries)
    const distinct = [...new Set(keys)]
    const values = await this.#run(options, (ctx, call) => writes.sync(ctx, call, distinct))
    const byKey = new Map(distinct.map((key, i) => [key, values[i]]))
    return keys.map((key) => byKey.get(key) as V | undefined)
  }

  /**
   * Computes the key whenever it is missing or about to expire, until the returned function is called.
   * However many processes ask for this, one does each refresh.
   */
  keepFresh(query: Q, options?: KeepFreshOptions<V, Q>): () => void {
    const ctx = this.#ctx
    ctx.checkOpen()
    const key = ctx.keyOf(query)
    const { ahead, ...rest } = checked(options, KEEP_FRESH_SCHEMA) ?? {}
    const onError = (error: unknown): void => this.#refreshFailed(error, key)
    const stop = keepFresh(ctx, ctx.callOf(rest), { key, query, ahead, onError })
    this.#refreshers.get(key)?.()
    this.#refreshers.set(key, stop)
    return () => {
      stop()
      if (this.#refreshers.get(key) === stop) this.#refreshers.delete(key)
    }
  }

  /** By index or name. */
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
    const size = (): Promise<number | undefined> =>
      layer.driver.size(this.#ctx.prefix, layer.withTimeout('read'))
    return {
      ...Object.fromEntries(methods),
      name: layer.name,
      source: layer.source,
      size,
    } as LayerView<V, Q>
  }

  async stats(): Promise<LayeredStats> {
    return { computes: this.#ctx.computes, layers: this.#ctx.layers.map((layer) => layer.stats()) }
  }

  /** Ends, once pending calls have, what it started. Caches and clients that it was given stay open. */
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

  /** Asks the first layer, and goes on down if that has no value. */
  async #getFirst(layer: LayerState, key: LayerKey, query: unknown): Promise<unknown> {
    const ctx = this.#ctx
    let value: unknown
    try {
      value = await layer.driver.get!(key)
      layer.recovered('read')
      if (value === undefined) layer.counts.misses++
    } catch (error) {
      layer.fail('read', error)
    }
    if (ctx.isValue(value)) {
      layer.counts.hits++
      return value
    }
    if (value !== undefined) layer.counts.misses++
    return (await this.#track(lookUp(ctx, ctx.usual, new Map([[key, query]]), layer))).get(key)
  }

  #run<T>(options: unknown, work: (ctx: LayerContext, call: CallPlan) => Promise<T>): Promise<T> {
    const ctx = this.#ctx
    ctx.checkOpen()
    const call = ctx.callOf(options)
    return this.#track(ctx.starting ? ctx.starting.then(() => work(ctx, call)) : work(ctx, call))
  }

  #track<T>(work: Promise<T>): Promise<T> {
    this.#pending++
    work.then(this.#ended, this.#ended)
    return work
  }

  readonly #ended = (): void => {
    if (--this.#pending === 0) this.#onIdle?.()
  }

  #keysOf(queries: unknown): [keys: LayerKey[], queries: unknown[]] {
    const all = itemsOf('keys', queries)
    return [all.map((query) => this.#ctx.keyOf(query)), all]
  }

  /** A layer that is down must not pass for one that always misses. */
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
