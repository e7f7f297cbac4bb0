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

export type LayerKey = string | number
export type MaybePromise<T> = T | PromiseLike<T>

/** How one layer is used. */
export interface LayerOptions<V = unknown> {
  /** For stats, errors and the `layers` option. Default: its kind. */
  name?: string
  /** Milliseconds. Nothing lives longer than this in the layer, or in a faster one. */
  ttl?: number
  /** Never write to it. */
  readOnly?: boolean
  /** Write to it, but read it only in a call whose `layers` names it. */
  skipReads?: boolean
  /** Default: the cache's. */
  timeout?: number
  /** Whether the value may be kept in this layer. */
  validate?(key: LayerKey, value: V): MaybePromise<boolean>
  onGetError?(error: CacheError): unknown
  onSetError?(error: CacheError): unknown
}

export interface LayerCall {
  /** What the caller gave as `context`. */
  context?: unknown
}

/** A layer of your own. It needs `get` or `getMany`, and each method may be sync or async. */
export interface Layer<V = unknown> extends LayerOptions<V> {
  get?(key: LayerKey, call: LayerCall): MaybePromise<V | undefined>
  /** The values in the order of the keys. */
  getMany?(keys: LayerKey[], call: LayerCall): MaybePromise<Array<V | undefined>>
  has?(key: LayerKey, call: LayerCall): MaybePromise<boolean>
  hasMany?(keys: LayerKey[], call: LayerCall): MaybePromise<boolean[]>
  /** Milliseconds left, or `Infinity`. Without it, copies from this layer live for its `ttl`. */
  getRemainingTTL?(key: LayerKey): MaybePromise<number>
  /** The layer must drop the value after `ttl` milliseconds, if that is given. `false`: not stored. */
  set?(key: LayerKey, value: V, call: LayerCall & { ttl?: number }): unknown
  setMany?(
    entries: Array<[key: LayerKey, value: V, options: { ttl?: number }]>,
    call: LayerCall,
  ): unknown
  delete?(key: LayerKey, call: LayerCall): unknown
  deleteMany?(keys: LayerKey[], call: LayerCall): unknown
  /** With a `prefix`, only the keys that start with it. */
  clear?(call: LayerCall & { prefix?: string }): unknown
  /** With a `prefix`, a function counts only the keys that start with it. */
  size?: number | ((call: { prefix?: string }) => MaybePromise<number>)
}

/** A `SharedCache`, a `redisLayer()`, an lru-cache, a Map or a `Layer`; or one of them with options. */
export type LayerSource<V = unknown> = Layer<V> | object | (LayerOptions<V> & { layer: object })

export interface ComputeDetails {
  key: LayerKey
  /** Aborts after `computeTimeout`. */
  signal: AbortSignal
  context: unknown
}

export type Compute<V, Q> = (
  query: Q,
  details: ComputeDetails,
) => MaybePromise<V | undefined | void>

export interface LayeredOptions<V = unknown, Q = LayerKey> {
  /** Gives the value when no layer has it. */
  compute?: Compute<V, Q>
  /** Milliseconds that values live. Default: for ever, within each layer's own `ttl`. */
  ttl?: number
  /** Copy a value that is found into the faster layers. Default: `true`. */
  hydrate?: boolean
  /** Whether something is a value rather than a miss. `undefined` never is. */
  isValue?(this: void, value: unknown): boolean
  /** Turns what callers pass into a string or a number. */
  key?(this: void, query: Q): LayerKey
  /** Goes in front of every key, so that caches can share layers. */
  namespace?: string
  /** Milliseconds after which a layer's call has failed. Default: 500. */
  timeout?: number
  /** Milliseconds for which reads leave a layer alone after it has failed. Default: 2000. */
  cooldown?: number
  /** Milliseconds that `compute` may take. Default: 30000. */
  computeTimeout?: number
  /** The layers that calls use unless they say otherwise, by index or name. Default: all. */
  layers?: ReadonlyArray<number | string>
}

export interface CallOptions<V = unknown, Q = LayerKey> extends Pick<
  LayeredOptions<V, Q>,
  'ttl' | 'hydrate' | 'layers'
> {
  /** Replaces the cache's. `false` only reads. */
  compute?: Compute<V, Q> | false
  /** Passed to `compute` and to your own layers. */
  context?: unknown
}

export interface KeepFreshOptions<V = unknown, Q = LayerKey> extends Pick<
  CallOptions<V, Q>,
  'ttl' | 'context'
> {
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
