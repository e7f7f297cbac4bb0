/** One layer in one cache: its options, its timeout, its health and its counts. */
import { types } from 'node:util'
import { debug } from '../protocol/debug.js'
import { CacheError, codeOf, guarded, messageOf, show } from '../protocol/errors.js'
import { checkOptions, invalidOption } from '../protocol/rules.js'
import { clientOf } from '../worker/cache.js'
import { type Driver, PROVIDER, type Provider, type Soon, type Step } from './driver.js'
import { isLru, lruLayer, mapLayer } from './in-memory.js'
import { type AnyOptions, LAYER_RULES, type LayerOptions } from './options.js'
import { OwnDriver, Unsupported } from './own-driver.js'
import { SharedDriver } from './shared-driver.js'
import { Timeouts } from './timeouts.js'

export interface LayerStats {
  name: string
  hits: number
  misses: number
  sets: number
  deletes: number
  /** Calls that failed, and those of them that timed out. */
  errors: number
  timeouts: number
  /** False while reads leave it alone. */
  available: boolean
}

/** An `ERR_CACHE_LAYER`, with the name of the layer. */
export type LayerError = CacheError & { layer: string }

export type Purpose = 'read' | 'write'

/** These say that something is wrong with a key or a value, and nothing about the layer's health. */
const CALLERS_FAULT = /^ERR_CACHE_(INVALID_|TOO_LARGE|LIMIT|NOT_A_NUMBER|DECODE)/

export class Tier {
  readonly name: string
  readonly source: object
  readonly driver: Driver
  readonly options: LayerOptions
  readonly writable: boolean
  readonly counts = { hits: 0, misses: 0, sets: 0, deletes: 0, errors: 0, timeouts: 0 }
  /** It may hold copies that should have been dropped, and must not be read until they are. */
  suspect = false

  readonly #timeout: number
  readonly #cooldown: number
  readonly #timeouts: Timeouts
  readonly #onFailure: (error: LayerError, isNew: boolean) => void
  /** 0 while it is well. */
  #restUntil = 0
  #failedTo: Purpose = 'read'

  /** Throws if `given` is no layer. */
  constructor(
    given: unknown,
    readonly index: number,
    { timeout = 500, cooldown = 2000 }: AnyOptions,
    onFailure: (error: LayerError, isNew: boolean) => void,
  ) {
    ;[this.source, this.options] = parseLayer(given, index)
    this.#timeout = this.options.timeout ?? timeout
    this.#cooldown = cooldown
    this.#timeouts = new Timeouts(this.#timeout)
    this.#onFailure = onFailure
    this.driver = driverOf(this.source, this.#timeout)
    this.name = this.options.name ?? this.driver.kind
    this.writable = this.driver.writable && !this.options.readOnly
  }

  /** The longest that anything lives here. */
  get ttl(): number {
    return Math.min(this.options.ttl || Infinity, this.driver.ttl || Infinity)
  }

  get timeout(): number {
    return this.#timeout
  }

  get available(): boolean {
    return !this.suspect && (this.#restUntil === 0 || performance.now() >= this.#restUntil)
  }

  /** Whether a read may go ahead. After a rest just one does, and the others wait on how it fares. */
  admits(): boolean {
    if (!this.available) return false
    if (this.#restUntil !== 0) this.#restUntil = performance.now() + this.#timeout
    return true
  }

  /** Rejects with the failure, after reporting it. `abandon` gets a result that comes too late. */
  call<T>(purpose: Purpose, start: () => Soon<T>, abandon?: (late: T) => void): Promise<T> {
    return new Promise((resolve, reject) => {
      const waiter = this.#timeouts.add(() => {
        reject(
          this.fail(
            purpose,
            new CacheError('ERR_CACHE_TIMEOUT', `No answer in ${this.#timeout} ms.`),
          ),
        )
      })
      const done = (result: T): void => {
        if (!this.#timeouts.remove(waiter)) return abandon?.(result)
        resolve(result)
      }
      const failed = (error: unknown): void => {
        if (this.#timeouts.remove(waiter)) reject(this.fail(purpose, error))
      }
      try {
        Promise.resolve(start()).then(done, failed)
      } catch (error) {
        failed(error)
      }
    })
  }

  stepper(purpose: Purpose): Step {
    return (start) => this.call(purpose, start)
  }

  /** A write that works says nothing of reads that hang, so it ends only a rest that a write began. */
  recovered(purpose: Purpose): void {
    if (this.#restUntil === 0 || (purpose === 'write' && this.#failedTo === 'read')) return
    debug('the layer %j is back', this.name)
    this.#restUntil = 0
  }

  /** Returns the error for the caller. */
  fail(purpose: Purpose, cause: unknown): LayerError {
    const code = codeOf(cause)
    const isCallers = cause instanceof CacheError && CALLERS_FAULT.test(code!)
    const message = `The layer ${show(this.name)} failed to ${purpose}: ${messageOf(cause)}`
    const outcome = purpose === 'write' && !isCallers ? 'unknown' : undefined
    const error = new CacheError(isCallers ? cause.code : 'ERR_CACHE_LAYER', message, {
      cause,
      outcome,
    })
    const named = Object.assign(error, { layer: this.name })
    const isNew = this.#restUntil === 0
    this.counts.errors++
    if (code === 'ERR_CACHE_TIMEOUT') this.counts.timeouts++
    if (!isCallers && !(cause instanceof Unsupported))
      this.#restUntil = performance.now() + this.#cooldown
    if (isNew || purpose === 'read') this.#failedTo = purpose
    debug('the layer %j failed to %s', this.name, purpose)
    const hook = purpose === 'read' ? 'onGetError' : 'onSetError'
    guarded(hook, () => this.options[hook]?.(named))
    this.#onFailure(named, isNew && !this.options[hook] && this.#restUntil !== 0)
    return named
  }

  stats(): LayerStats {
    return { name: this.name, ...this.counts, available: this.available }
  }
}

const providerOf = (source: object): Provider | undefined =>
  (source as { [PROVIDER]?: Provider })[PROVIDER]

function isSource(source: unknown): source is object {
  if (typeof source !== 'object' || source === null) return false
  const { get, getMany } = source as Record<string, unknown>
  return PROVIDER in source || typeof get === 'function' || typeof getMany === 'function'
}

function parseLayer(given: unknown, index: number): [source: object, options: LayerOptions] {
  const { layer: source, ...around } = isSource(given)
    ? { layer: given }
    : { ...(given as { layer: unknown }) }
  if (!isSource(source)) {
    // It is not shown: a client in the wrong place may hold a password.
    throw invalidOption(
      `Layer ${index} must be a SharedCache, a redisLayer(), or an object with get or getMany.`,
    )
  }
  if ('sendCommand' in source)
    throw invalidOption(`Layer ${index} is a Redis client. Give it as redisLayer({ client }).`)
  const isUsers = !clientOf(source) && !isLru(source) && !types.isMap(source)
  const own = providerOf(source)?.options ?? (isUsers ? optionsOn(source) : {})
  const options = { ...own, ...around }
  checkOptions<LayerOptions>(options, LAYER_RULES, `layers[${index}].`)
  return [source, options]
}

/** A user's object may well have a `name` or a `timeout` that means something else. */
function optionsOn(layer: object): LayerOptions {
  const options = Object.entries(LAYER_RULES).flatMap(([name, problemWith]) => {
    const value: unknown = Reflect.get(layer, name)
    if (problemWith(value)) return []
    return [[name, typeof value === 'function' ? value.bind(layer) : value] as [string, unknown]]
  })
  return Object.fromEntries(options)
}

function driverOf(source: object, timeout: number): Driver {
  const provider = providerOf(source)
  if (provider) return provider.open()
  if (clientOf(source)) return new SharedDriver(clientOf(source), timeout)
  if (isLru(source)) return new OwnDriver('lru-cache', source, lruLayer(source), timeout)
  if (types.isMap(source)) return new OwnDriver('map', source, mapLayer(source as never), timeout)
  return new OwnDriver('custom', source, source, timeout)
}
