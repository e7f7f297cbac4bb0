import { inspect } from 'node:util'

/** Stable identifiers of what went wrong. docs/errors.md says what to do about each. */
export type CacheErrorCode =
  | 'ERR_CACHE_TIMEOUT'
  | 'ERR_CACHE_UNAVAILABLE'
  | 'ERR_CACHE_CLOSED'
  | 'ERR_CACHE_TOO_LARGE'
  | 'ERR_CACHE_LIMIT'
  | 'ERR_CACHE_OVERLOADED'
  | 'ERR_CACHE_INVALID_OPTION'
  | 'ERR_CACHE_INVALID_ARGUMENT'
  | 'ERR_CACHE_INVALID_KEY'
  | 'ERR_CACHE_INVALID_VALUE'
  | 'ERR_CACHE_NOT_A_NUMBER'
  | 'ERR_CACHE_DECODE'
  | 'ERR_CACHE_PROTOCOL'
  | 'ERR_CACHE_DIRECTORY'
  | 'ERR_CACHE_ALREADY_SERVED'
  | 'ERR_CACHE_SNAPSHOT'
  | 'ERR_CACHE_HAND_OVER'
  | 'ERR_CACHE_BUNDLED'
  | 'ERR_CACHE_ABORTED'
  | 'ERR_CACHE_LOAD_TIMEOUT'
  | 'ERR_CACHE_LOAD_CYCLE'
  | 'ERR_CACHE_NO_VALUE'
  | 'ERR_CACHE_LAYER'
  | 'ERR_CACHE_LISTENER'
  | 'ERR_CACHE_INTERNAL'

/** What became of a request that got no answer: it was never sent, or its effect is unknown. */
export type Outcome = 'not-sent' | 'unknown'

const BRAND = Symbol.for('hivecache.CacheError')

/** Every error that the cache itself raises. Tell them apart by `code`, not by their text. */
export class CacheError extends Error {
  /** Always `'CacheError'`. */
  override readonly name = 'CacheError'
  /** A stable identifier of what went wrong, such as `'ERR_CACHE_TIMEOUT'`. */
  readonly code: CacheErrorCode
  /**
   * Set when a call got no answer, or was refused as closed or overloaded. `'not-sent'`: it had no
   * effect and is safe to repeat. `'unknown'`: it may have been applied, or may still be.
   */
  declare readonly outcome?: Outcome

  /** `details.cause` is the underlying error, and `details.outcome` sets {@link CacheError.outcome}. */
  constructor(
    code: CacheErrorCode,
    message: string,
    details: { cause?: unknown; outcome?: Outcome } = {},
  ) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause })
    this.code = code
    if (details.outcome) this.outcome = details.outcome
  }

  static {
    // The ESM and CJS builds each have a copy of this class, and one build can throw to the other's
    // callers. `instanceof` therefore checks a brand that both copies share.
    Object.defineProperty(this.prototype, BRAND, { value: true })
    Object.defineProperty(this, Symbol.hasInstance, {
      value(this: unknown, value: unknown): boolean {
        if (this !== CacheError) return Function.prototype[Symbol.hasInstance].call(this, value)
        return typeof value === 'object' && value !== null && BRAND in value
      },
    })
  }
}

/** A short, escaped rendering of any value, for an error message. */
export function show(value: unknown): string {
  return inspect(value, { depth: 0, maxStringLength: 80, maxArrayLength: 5, breakLength: Infinity })
}

/** The message of anything that was thrown. Errors from another realm fail `instanceof`. */
export function messageOf(thrown: unknown): string {
  const message = (thrown as Partial<Error> | null | undefined)?.message
  return typeof message === 'string' ? message : show(thrown)
}

/** The `code` of a system error, if it has one. */
export function codeOf(thrown: unknown): string | undefined {
  return (thrown as NodeJS.ErrnoException | null | undefined)?.code
}

/** Emits a process warning, for trouble that cannot be reported as the error of any call. */
export function warn(code: string, message: string): void {
  process.emitWarning(message, { type: 'HivecacheWarning', code })
}

/**
 * Calls a listener, and turns its error or rejection into a warning. A listener that throws must stop
 * neither the other listeners nor the code that calls them.
 */
export function guarded(name: string, listener: () => unknown): void {
  const report = (error: unknown): void =>
    warn('ERR_CACHE_LISTENER', `A listener for ${name} threw: ${messageOf(error)}`)
  try {
    const result = listener()
    if (result instanceof Promise) result.catch(report)
  } catch (error) {
    report(error)
  }
}

/** Whether the error means that the owner did not answer. `failsafe` covers only these failures. */
export function isUnanswered(error: unknown): error is CacheError {
  if (!(error instanceof CacheError) || !error.outcome) return false
  return error.code !== 'ERR_CACHE_CLOSED' && error.code !== 'ERR_CACHE_OVERLOADED'
}

export function closedError(): CacheError {
  return new CacheError('ERR_CACHE_CLOSED', 'The cache has been closed.', { outcome: 'not-sent' })
}
