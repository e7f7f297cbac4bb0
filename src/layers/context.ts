/** The state that the parts of one LayeredCache share. */
import { randomBytes } from 'node:crypto'
import { CacheError, closedError, show } from '../common/errors.js'
import { asPrefix } from '../common/keys.js'
import { MAX_KEY_LENGTH } from '../common/limits.js'
import type { Refuses } from '../common/loads.js'
import { checked, invalidOption, isKey } from '../common/validate.js'
import type { LayerState } from './layer-state.js'
import { type AnyOptions, CALL_SCHEMA, type Compute, type LayerKey } from './options.js'

/** One call's options merged over the cache's, and the layers that they select. */
export interface CallPlan {
  /** The layers that the call uses, fastest first. */
  readonly layers: LayerState[]
  readonly readable: LayerState[]
  readonly writable: LayerState[]
  /** The slowest writable layer that other processes share. Its locks decide who computes. */
  readonly lockLayer: LayerState | undefined
  /** In milliseconds. Infinity means no TTL. */
  readonly ttl: number
  readonly hydrate: boolean
  readonly compute: Compute<unknown, unknown> | undefined
  readonly context: unknown
  /** Which waits of a compute for itself fail at once. */
  readonly refuses: Refuses
}

/** A compute's result, for the calls that waited on it. Undefined if a layer had the value after all. */
export type Computed =
  | {
      readonly value: unknown
      /** What the compute threw, if it did. An error can be as out of date as a value. */
      readonly failure?: { error: unknown }
      /** The count of the cache's computes that began before this one. */
      readonly ordinal: number
      /**
       * Which waiters may take the result: `all` if no layer stored it and no write overtook it,
       * `earlier` (those that began before the compute) if the lock layer could not tell, or `none`.
       */
      readonly takers: 'all' | 'earlier' | 'none'
    }
  | undefined

export class LayerContext {
  /** The prefix of every key, if the cache has a namespace. */
  readonly prefix: string | undefined
  /** The plan for a call that has no options of its own. */
  readonly defaultPlan: CallPlan
  readonly computeTimeout: number
  /** The keys that this process is computing, or is waiting for another process to compute. */
  readonly computing = new Map<LayerKey, Promise<Computed>>()
  computes = 0
  /** Set until the cache's invalidation listeners have started. Calls wait for it. */
  starting: Promise<unknown> | undefined
  /** Resolves when the latest write has been given to its slowest layer. */
  lastWrite: Promise<void> | undefined
  closed = false
  readonly #id = randomBytes(8).toString('hex')
  #disowned = 0
  /** This cache's id in invalidation messages, by which it recognises and ignores its own. */
  origin = `${this.#id} 0`

  constructor(
    readonly layers: LayerState[],
    readonly options: AnyOptions,
  ) {
    const { namespace } = options
    this.prefix = namespace && asPrefix(namespace)
    this.computeTimeout = options.computeTimeout ?? 30_000
    this.defaultPlan = this.planOf({})
  }

  /**
   * Changes `origin` after a write has failed or timed out. That write may still land, and this cache
   * must then act on its invalidation message as it would on another writer's.
   */
  disownWrites(): void {
    this.origin = `${this.#id} ${++this.#disowned}`
  }

  /**
   * The origin to send with a write to the given layer. It is empty if the call skips a faster writable
   * layer, so that this cache acts on its own message and drops that layer's old copy.
   */
  originOf(call: CallPlan, { index }: LayerState): string {
    const above = this.layers.slice(0, index).filter((layer) => layer.writable)
    return above.every((layer) => call.writable.includes(layer)) ? this.origin : ''
  }

  checkOpen(): void {
    if (this.closed) throw closedError()
  }

  isValue(value: unknown): boolean {
    const { isValue } = this.options
    return value !== undefined && (isValue === undefined || isValue(value))
  }

  /** Converts a query to the key that the layers store, with the namespace's prefix. */
  keyOf(query: unknown): LayerKey {
    const key = this.options.key ? this.options.key(query) : query
    const { prefix = '' } = this
    if (typeof key === 'number') return prefix ? `${prefix}#${key}` : key + 0
    if (typeof key === 'string') {
      const full = prefix && key.startsWith('#') ? `${prefix}#${key}` : prefix + key
      if (isKey(full)) return full
    }
    const message =
      `A key must be a number or a string of at most ${MAX_KEY_LENGTH} characters with its namespace; got ${show(key)}. ` +
      'The key option turns other queries into one.'
    throw new CacheError('ERR_CACHE_INVALID_KEY', message)
  }

  planOf(given: unknown): CallPlan {
    if (given === undefined) return this.defaultPlan
    const own = checked(given, CALL_SCHEMA)!
    const { options } = this
    const chosen = (own.layers ?? options.layers)?.map((which) => this.layerOf(which))
    const layers = this.layers.filter((layer) => !chosen || chosen.includes(layer))
    const writable = layers.filter((layer) => layer.writable)
    return {
      layers,
      readable: layers.filter((layer) => own.layers || !layer.options.skipReads),
      writable,
      lockLayer: writable.findLast(
        ({ driver, options }) => driver.scope !== 'process' && !options.skipReads,
      ),
      ttl: (own.ttl ?? options.ttl) || Infinity,
      hydrate: own.hydrate ?? options.hydrate ?? true,
      compute: (own.compute ?? options.compute) || undefined,
      context: own.context,
      refuses: 'own key',
    }
  }

  layerOf(which: unknown): LayerState {
    const found = this.layers.filter(({ index, name }) => which === index || which === name)
    if (found.length === 1) return found[0]
    const known = this.layers.map(({ index, name }) => `${index} (${show(name)})`).join(', ')
    throw invalidOption(`${show(which)} must pick one layer. The layers are: ${known}.`)
  }
}
