import type { CacheError } from '../common/errors.js'
import {
  ANYTHING,
  DURATION,
  FLAG,
  FUNCTION,
  NAME,
  rule,
  type Schema,
  WAIT,
} from '../common/validate.js'

/** A key as a layer receives it, with the namespace's prefix if the cache has one. */
export type LayerKey = string | number
export type MaybePromise<T> = T | PromiseLike<T>

/** Options for one layer. Give them as `{ layer, ...options }`, or on a `redisLayer()` or `Layer`. */
export interface LayerOptions<V = unknown> {
  /**
   * The layer's name in stats, errors and the `layers` option. Default: its kind, which is
   * `'hivecache'`, `'redis'`, `'lru-cache'`, `'map'` or `'custom'`.
   */
  name?: string
  /**
   * The longest TTL, in milliseconds, of a value in this layer or of its copy in a faster one. A
   * `SharedCache`'s or an lru-cache's own `ttl` is also such a limit. Default: no limit.
   */
  ttl?: number
  /** Never write to this layer. Default: `false`. */
  readOnly?: boolean
  /**
   * Write to this layer, but read it only in a call whose `layers` names it, or in `sync` if it is the
   * last layer. Default: `false`.
   */
  skipReads?: boolean
  /** Milliseconds after which a call to this layer fails. Default: the cache's `timeout`. */
  timeout?: number
  /** Whether this layer may store the value. If not, the key is deleted here. Default: any value. */
  validate?(key: LayerKey, value: V): MaybePromise<boolean>
  /** Called for each read of this layer that fails or times out. */
  onGetError?(error: CacheError): unknown
  /** Called for each write to this layer that fails or times out. */
  onSetError?(error: CacheError): unknown
}

/** The last argument of a `Layer`'s methods. */
export interface LayerCall {
  /** What the caller gave as `context`. */
  context?: unknown
}

/** A layer of your own. It needs `get` or `getMany`, and each method may be sync or async. */
export interface Layer<V = unknown> extends LayerOptions<V> {
  /** Returns the key's value, or `undefined` for a miss. */
  get?(key: LayerKey, call: LayerCall): MaybePromise<V | undefined>
  /** Returns one item for each key, in the same order: its value, or `undefined` for a miss. */
  getMany?(keys: LayerKey[], call: LayerCall): MaybePromise<Array<V | undefined>>
  /** Whether the layer has the key. Without `has` or `hasMany`, the cache reads the value instead. */
  has?(key: LayerKey, call: LayerCall): MaybePromise<boolean>
  /** Returns whether the layer has each key, in the order of the keys. */
  hasMany?(keys: LayerKey[], call: LayerCall): MaybePromise<boolean[]>
  /**
   * Returns the milliseconds until the key expires, or `Infinity`. Without this method, copies from
   * this layer get the layer's whole `ttl`.
   */
  getRemainingTTL?(key: LayerKey): MaybePromise<number>
  /**
   * Stores a value. The layer must drop it after `ttl` milliseconds, if that is given. Return `false`
   * if the value was not stored. A layer with neither `set` nor `setMany` is read-only.
   */
  set?(key: LayerKey, value: V, call: LayerCall & { ttl?: number }): unknown
  /** Stores several values, each with its own `ttl`. Without this method, `set` is called for each. */
  setMany?(
    entries: Array<[key: LayerKey, value: V, options: { ttl?: number }]>,
    call: LayerCall,
  ): unknown
  /** Deletes the key. Return `true` if the layer had it. */
  delete?(key: LayerKey, call: LayerCall): unknown
  /**
   * Deletes several keys. Return whether the layer had each, in the order of the keys, or how many it
   * had. Without this method, `delete` is called for each.
   */
  deleteMany?(keys: LayerKey[], call: LayerCall): unknown
  /** Deletes every entry or, with a `prefix`, only the keys that start with it. */
  clear?(call: LayerCall & { prefix?: string }): unknown
  /** The number of entries. A function given a `prefix` must count only the keys that start with it. */
  size?: number | ((call: { prefix?: string }) => MaybePromise<number>)
}

/** A `SharedCache`, a `redisLayer()`, an lru-cache, a Map or a `Layer`; or one of them with options. */
export type LayerSource<V = unknown> = Layer<V> | object | (LayerOptions<V> & { layer: object })

/** The second argument of `compute`. */
export interface ComputeDetails {
  /** The key under which the result will be stored, with the namespace's prefix. */
  key: LayerKey
  /** Aborts after `computeTimeout`. */
  signal: AbortSignal
  /** What the caller gave as `context`. */
  context: unknown
}

/**
 * Produces the value for a query that no layer has. A result of `undefined` is not stored. An error
 * rejects the call, and is not cached.
 */
export type Compute<V, Q> = (
  query: Q,
  details: ComputeDetails,
) => MaybePromise<V | undefined | void>

/** Options for a `LayeredCache`. */
export interface LayeredOptions<V = unknown, Q = LayerKey> {
  /** Produces the value when no layer has it. Default: none, so a miss gives `undefined`. */
  compute?: Compute<V, Q>
  /** The TTL of values, in milliseconds. Default: none, apart from each layer's own `ttl`. */
  ttl?: number
  /** Copy a value that is found into the faster layers. Default: `true`. */
  hydrate?: boolean
  /** Whether a result is a value rather than a miss. `undefined` never is. Default: all else is. */
  isValue?(this: void, value: unknown): boolean
  /** Converts the query that a caller passes to a string or a number. Default: the query is the key. */
  key?(this: void, query: Q): LayerKey
  /**
   * A prefix for every key, so that caches can share layers. It also confines `clear`. Default: none.
   */
  namespace?: string
  /** Milliseconds after which a call to a layer fails. Default: 500. */
  timeout?: number
  /** Milliseconds for which reads skip a layer after it has failed. Default: 2000. */
  cooldown?: number
  /** Milliseconds that `compute` may take. Default: 30000. */
  computeTimeout?: number
  /** The layers that calls use unless they say otherwise, by index or name. Default: all. */
  layers?: ReadonlyArray<number | string>
}

/** Options for one call. Each overrides the cache's option of the same name. */
export interface CallOptions<V = unknown, Q = LayerKey> extends Pick<
  LayeredOptions<V, Q>,
  'ttl' | 'hydrate' | 'layers'
> {
  /** Replaces the cache's `compute` for this call. With `false`, a miss computes nothing. */
  compute?: Compute<V, Q> | false
  /** Passed to `compute` and to your own layers. */
  context?: unknown
}

/** Options for `keepFresh`. */
export interface KeepFreshOptions<V = unknown, Q = LayerKey> extends Pick<
  CallOptions<V, Q>,
  'ttl' | 'context'
> {
  /** Produces each new value. Default: the cache's `compute`. */
  compute?: Compute<V, Q>
  /** Milliseconds before expiry at which to refresh. Default: a fifth of the TTL. */
  ahead?: number
}

export type AnyOptions = LayeredOptions<unknown, unknown>
export type AnyCallOptions = CallOptions<unknown, unknown>

const LAYERS = rule('an array of indexes or names of layers', Array.isArray)

export const LAYER_SCHEMA: Schema<LayerOptions> = {
  name: NAME,
  ttl: DURATION,
  readOnly: FLAG,
  skipReads: FLAG,
  timeout: WAIT,
  validate: FUNCTION,
  onGetError: FUNCTION,
  onSetError: FUNCTION,
}

export const LAYERED_SCHEMA: Schema<AnyOptions> = {
  compute: FUNCTION,
  ttl: DURATION,
  hydrate: FLAG,
  isValue: FUNCTION,
  key: FUNCTION,
  namespace: NAME,
  timeout: WAIT,
  cooldown: DURATION,
  computeTimeout: WAIT,
  layers: LAYERS,
}

export const CALL_SCHEMA: Schema<AnyCallOptions> = {
  ttl: DURATION,
  hydrate: FLAG,
  layers: LAYERS,
  compute: rule('a function or false', (value) => value === false || typeof value === 'function'),
  context: ANYTHING,
}

export const KEEP_FRESH_SCHEMA: Schema<KeepFreshOptions<unknown, unknown>> = {
  ttl: DURATION,
  context: ANYTHING,
  compute: FUNCTION,
  ahead: WAIT,
}
