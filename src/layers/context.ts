/** What the parts of one LayeredCache share. */
import { randomBytes } from 'node:crypto'
import { CacheError, closedError, show } from '../common/errors.js'
import { asPrefix } from '../common/keys.js'
import { MAX_KEY_LENGTH } from '../common/limits.js'
import { checked, invalidOption, isKey } from '../common/validate.js'
import type { LayerState } from './layer-state.js'
import { type AnyOptions, CALL_SCHEMA, type Compute, type LayerKey } from './options.js'

/** One call's options, over the cache's. */
export interface CallPlan {
  /** Those that it uses, fastest first. */
  readonly layers: LayerState[]
  readonly readable: LayerState[]
  readonly writable: LayerState[]
  /** The slowest writable layer that other processes share. Its locks decide who computes. */
  readonly lockLayer: LayerState | undefined
  /** Infinity for none. */
  readonly ttl: number
  readonly hydrate: boolean
  readonly compute: Compute<unknown, unknown> | undefined
  readonly context: unknown
}

/** What a compute came to, for the calls that waited on it. Undefined: they must look again. */
export type Computed = { value: unknown } | undefined

export class LayerContext {
  /** Of every key, if there is a namespace. */
  readonly prefix: string | undefined
  readonly usual: CallPlan
  readonly computeTimeout: number
  /** The keys that this process is computing, or waiting on another to. */
  readonly computing = new Map<LayerKey, Promise<Computed>>()
  computes = 0
  /** Calls wait for this while there is one. */
  starting: Promise<unknown> | undefined
  /** Resolves when the latest write has been given to its slowest layer. */
  lastWrite: Promise<void> | undefined
  closed = false
  readonly #id = randomBytes(8).toString('hex')
  #disowned = 0
  /** Marks this cache's writes, so that it can ignore the word of them. */
  origin = `${this.#id} 0`

  constructor(
    readonly layers: LayerState[],
    readonly options: AnyOptions,
  ) {
    const { namespace } = options
    this.prefix = namespace && asPrefix(namespace)
    this.computeTimeout = options.computeTimeout ?? 30_000
    this.usual = this.callOf({})
  }

  /** A write that was given up on may land later. Its word must then be acted on, like any other. */
  disownWrites(): void {
    this.origin = `${this.#id} ${++this.#disowned}`
  }

  /** A write that leaves out a faster layer must have its copies dropped, as another's would. */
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

  /** The key as the layers know it. */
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

  callOf(given: unknown): CallPlan {
    if (given === undefined) return this.usual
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
    }
  }

  layerOf(which: unknown): LayerState {
    const found = this.layers.filter(({ index, name }) => which === index || which === name)
    if (found.length === 1) return found[0]
    const known = this.layers.map(({ index, name }) => `${index} (${show(name)})`).join(', ')
    throw invalidOption(`${show(which)} must pick one layer. The layers are: ${known}.`)
  }
}
