/** One layer in one cache: its options, its timeout, its health and its counts. */
import { debug } from '../common/debug.js'
import { CacheError, codeOf, guarded, messageOf, show } from '../common/errors.js'
import { Cost } from '../common/pending.js'
import type { ClassList } from '../values/classes.js'
import { driverOf, parseLayer } from './drivers/choose.js'
import { type Driver, isConfined, type WithTimeout } from './drivers/driver.js'
import { Unsupported } from './drivers/in-process-driver.js'
import type { AnyOptions, LayerOptions, MaybePromise } from './options.js'
import { Overdue } from './overdue.js'
import { Timeouts } from './timeouts.js'

/** One `LayeredCache` instance's counts for one layer. */
export interface LayerStats {
  /** The layer's `name` option, or else its kind. */
  name: string
  /** Keys that were read and found in this layer. */
  hits: number
  /** Keys that were read and not found in this layer. */
  misses: number
  /** Values stored, including copies from slower layers. */
  sets: number
  /** Deleted keys that the layer reported having. */
  deletes: number
  /** Calls to the layer that failed, including those that timed out. */
  errors: number
  /** Calls to the layer that timed out. */
  timeouts: number
  /** False while reads skip the layer: during a cooldown, or after it has missed an invalidation. */
  available: boolean
}

/**
 * A layer's failure, with the layer's name in `layer`. The code is `ERR_CACHE_LAYER`, unless a key or a
 * value was at fault.
 */
export type LayerError = CacheError & { layer: string }

export type Purpose = 'read' | 'write'

/** These error codes blame a key or a value, not the layer, so they start no cooldown. */
const CALLERS_FAULT = /^ERR_CACHE_(INVALID_|TOO_LARGE|LIMIT|NOT_A_NUMBER|DECODE)/

/** A failure that starts no cooldown is warned of if there has been none for this long. */
const QUIET_MS = 60_000

/**
 * This many pending writes are a queue, whose writes only wait their turn and must not time out. The limit
 * on pending work bounds it. A read gets no such patience, because it can go on to the next layer.
 */
const WRITE_QUEUE_LENGTH = 256

export class LayerState {
  readonly name: string
  readonly source: object
  readonly driver: Driver
  readonly options: LayerOptions
  readonly writable: boolean
  readonly counts = { hits: 0, misses: 0, sets: 0, deletes: 0, errors: 0, timeouts: 0 }
  /**
   * True if the layer may contain copies that should have been dropped. Reads skip it until they are.
   */
  suspect = false

  readonly #timeout: number
  readonly #cooldown: number
  readonly #timeouts: Record<Purpose, Timeouts>
  readonly #overdue = { read: new Overdue(), write: new Overdue() }
  readonly #onFailure: (error: LayerError, isNew: boolean) => void
  /** When the cooldown ends, or 0 while the layer is healthy. */
  #cooldownUntil = 0
  #failedTo: Purpose = 'read'
  /** When the layer last failed without a cooldown. */
  #troubledAt = -Infinity
  /** The confined errors that have been reported. Many keys and calls may share one. */
  readonly #reported = new WeakMap<object, LayerError>()

  /** Throws if `given` is not a valid layer. */
  constructor(
    given: unknown,
    readonly index: number,
    { timeout = 500, cooldown = 2000, classes }: AnyOptions & { classes: ClassList | undefined },
    onFailure: (error: LayerError, isNew: boolean) => void,
  ) {
    ;[this.source, this.options] = parseLayer(given, index)
    this.#timeout = this.options.timeout ?? timeout
    this.#cooldown = cooldown
    const isPaused = (): boolean => this.driver.isPaused === true
    this.#timeouts = {
      read: new Timeouts(this.#timeout, isPaused),
      write: new Timeouts(this.#timeout, isPaused, WRITE_QUEUE_LENGTH),
    }
    this.#onFailure = onFailure
    this.driver = driverOf(this.source, this.#timeout, classes)
    this.driver.setLimits?.({ timeout: this.#timeout, cooldown })
    this.name = this.options.name ?? this.driver.kind
    this.writable = this.driver.writable && !this.options.readOnly
  }

  /** The longest TTL that an entry can have in this layer, or Infinity. */
  get ttl(): number {
    return Math.min(this.options.ttl || Infinity, this.driver.ttl || Infinity)
  }

  get timeout(): number {
    return this.#timeout
  }

  /** True if the layer has not failed since it last worked. */
  get healthy(): boolean {
    return this.#cooldownUntil === 0
  }

  get available(): boolean {
    return !this.suspect && (this.healthy || performance.now() >= this.#cooldownUntil)
  }

  /**
   * Whether a read may use the layer. After a cooldown, one read is let through as a probe, and the
   * others skip the layer until the probe succeeds.
   */
  admits(): boolean {
    if (!this.available) return false
    if (!this.healthy) this.#cooldownUntil = performance.now() + this.#timeout
    return true
  }

  /**
   * Runs `start` under the layer's timeout. A failure is reported, and then rejects the promise.
   * `abandon` receives a result that arrives after the timeout. `weigh` gives the size of the call's data.
   */
  call<T>(
    purpose: Purpose,
    start: () => MaybePromise<T>,
    abandon?: (late: T) => void,
    weigh?: () => number,
  ): Promise<T> {
    const overdue = this.#overdue[purpose]
    const timeouts = this.#timeouts[purpose]
    if (overdue.isFull) {
      const message = 'It has yet to answer too many calls that have timed out.'
      return Promise.reject(this.fail(purpose, new CacheError('ERR_CACHE_OVERLOADED', message)))
    }
    return new Promise((resolve, reject) => {
      let started: Promise<T>
      const waiter = timeouts.add(() => {
        overdue.add(started, 2 * Cost.steps + (weigh?.() ?? 0))
        reject(
          this.fail(
            purpose,
            new CacheError('ERR_CACHE_TIMEOUT', `No answer in ${this.#timeout} ms.`),
            this.driver.isSharded,
          ),
        )
      })
      const done = (result: T): void => {
        if (!timeouts.remove(waiter)) return abandon?.(result)
        resolve(result)
      }
      const failed = (error: unknown): void => {
        if (timeouts.remove(waiter)) reject(this.fail(purpose, error, this.driver.isSharded))
      }
      try {
        started = Promise.resolve(start())
        started.then(done, failed)
      } catch (error) {
        failed(error)
      }
    })
  }

  /** Like `call`, for the driver's calls about keys, which a sharded driver times node by node. */
  callForKeys<T>(
    purpose: Purpose,
    start: () => MaybePromise<T>,
    abandon?: (late: T) => void,
    weigh?: () => number,
  ): Promise<T> {
    if (!this.driver.isSharded) return this.call(purpose, start, abandon, weigh)
    return Promise.resolve(start()).catch((error: unknown) => {
      throw this.fail(purpose, error, true)
    })
  }

  withTimeout(purpose: Purpose): WithTimeout {
    return (start) => this.call(purpose, start)
  }

  /**
   * Ends the cooldown after a call has succeeded. A successful write ends only a cooldown that a write
   * began, because reads may still hang.
   */
  recovered(purpose: Purpose): void {
    if (this.healthy || (purpose === 'write' && this.#failedTo === 'read')) return
    debug('the layer %j is back', this.name)
    this.#cooldownUntil = 0
  }

  /**
   * Counts and reports a failure, and starts a cooldown if the layer is at fault. Returns the error to
   * give to the caller.
   *
   * A failed write starts no cooldown of a Redis layer, which goes on serving reads when it is full or
   * read-only. If it is down, the next read finds that out.
   */
  fail(purpose: Purpose, cause: unknown, confined = false): LayerError {
    const reported = this.#reported.get(cause as object)
    if (reported) return reported
    const code = codeOf(cause)
    const isCallers = cause instanceof CacheError && CALLERS_FAULT.test(code!)
    const message = `The layer ${show(this.name)} failed to ${purpose}: ${messageOf(cause)}`
    const outcome = purpose === 'write' && !isCallers ? 'unknown' : undefined
    const error = new CacheError(isCallers ? cause.code : 'ERR_CACHE_LAYER', message, {
      cause,
      outcome,
    })
    const named = Object.assign(error, { layer: this.name })
    if (isConfined(cause)) this.#reported.set(cause as object, named)
    this.counts.errors++
    if (code === 'ERR_CACHE_TIMEOUT') this.counts.timeouts++
    const isLayers = !isCallers && !(cause instanceof Unsupported)
    let isNew = isLayers && this.healthy
    const sparesReads = purpose === 'write' && this.driver.scope === 'fleet'
    if (isLayers && (confined || isConfined(cause) || sparesReads)) {
      isNew &&= performance.now() - this.#troubledAt > QUIET_MS
      this.#troubledAt = performance.now()
    } else if (isLayers) {
      if (isNew || purpose === 'read') this.#failedTo = purpose
      this.#cooldownUntil = performance.now() + this.#cooldown
    }
    debug('the layer %j failed to %s', this.name, purpose)
    const hook = purpose === 'read' ? 'onGetError' : 'onSetError'
    guarded(hook, () => this.options[hook]?.(named))
    this.#onFailure(named, isNew && !this.options[hook])
    return named
  }

  stats(): LayerStats {
    return { name: this.name, ...this.counts, available: this.available }
  }
}
