/** The view of a client that the parts below it (channels, links and requests) have. */
import type { CacheError } from '../common/errors.js'
import type { Operation, ResultOf } from '../protocol/operations.js'
import type { Stored } from '../protocol/entry.js'
import type { Codec } from '../values/codec.js'

/** Where the store lives: in this process, in this worker's cluster primary, or in a daemon. */
export type Mode = 'local' | 'cluster' | 'daemon'

/** What a call does when the owner does not answer: resolve `undefined`, or reject. */
export type Failsafe = 'resolve' | 'reject'

/**
 * The public method that is running synchronously, if any. A request notes it, so that a message can name
 * what the user called rather than an operation.
 */
export const running: { method: string | undefined } = { method: undefined }

/** The cache instance on whose behalf a request is made. */
export interface Caller {
  readonly timeout: number
  readonly connectTimeout: number
  readonly failsafe: Failsafe
  readonly codec: Codec
  /** `callStarted` and `callEnded` count the pending calls, which `close` waits for. */
  callStarted(): void
  callEnded(): void
  /** The owner did not answer a call. */
  reportFailure(error: CacheError): void
}

/**
 * Turns the owner's result into the value that the call resolves to. The caller is an argument, so
 * that one function can serve all calls of a kind, with no closure for each call.
 */
export type MapResult<Op extends Operation, R> = (result: ResultOf<Op>, caller: Caller) => R

export const asIs = <T>(result: T): T => result
export const decoded = (stored: Stored | undefined, caller: Caller): unknown =>
  caller.codec.decode(stored)
