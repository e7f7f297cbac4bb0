/** What is published on `node:diagnostics_channel`. */
import { channel } from 'node:diagnostics_channel'
import type { CacheError } from '../../common/errors.js'
import { realNow } from '../../common/timers.js'
import { type Mode, running } from '../caller.js'

/** Published on the diagnostics channel `hivecache:operation` when a method's promise settles. */
export interface OperationMessage {
  /** The namespace of the cache that was called. */
  namespace: string
  /** Where that cache's store lives. */
  mode: Mode
  /** The method's name. */
  operation: string
  /** The key, if the method takes a single key. */
  key?: unknown
  /** Milliseconds from the call until its promise settled. */
  duration: number
  /** What the call resolved to. */
  result?: unknown
  /** What the call rejected with. Present only if it rejected. */
  error?: unknown
}

/**
 * Published on the diagnostics channel `hivecache:failure` for each call that the owner did not
 * answer.
 */
export interface FailureMessage {
  /** The namespace of the cache that was called. */
  namespace: string
  /** Where that cache's store lives. */
  mode: Mode
  /** Why the call failed. The cache's `failure` event gets the same error. */
  error: CacheError
}

export const failures = channel('hivecache:failure')
const operations = channel('hivecache:operation')

/** The methods whose first argument is a key. */
const WITH_KEY = new Set(
  'get peek has set setIfAbsent delete touch incr decr take update getOrSet fetch forceFetch memo info getRemainingTTL'.split(
    ' ',
  ),
)
/** Every other method of a cache is published. */
const UNPUBLISHED = new Set(['constructor', 'memoize', 'close'])

type Subject = Pick<OperationMessage, 'namespace' | 'mode'>
/** No method takes more than three arguments, and a rest parameter would cost an array for each call. */
type Method = (this: Subject, a: unknown, b: unknown, c: unknown) => Promise<unknown>

/**
 * Wraps a cache's methods so that they publish their calls, and name themselves in `running`. A wrapper
 * also turns a throw into a rejection, which spares a method the two promises that `async` would add.
 * Without a subscriber, a wrapper is two stores and one test of a flag, which V8 inlines.
 */
export function publishOperations(prototype: object): void {
  const methods = prototype as Record<string, Method>
  for (const [operation, { value }] of Object.entries(
    Object.getOwnPropertyDescriptors(prototype),
  )) {
    if (typeof value !== 'function' || UNPUBLISHED.has(operation)) continue
    const method = value as Method
    const hasKey = WITH_KEY.has(operation)
    methods[operation] = function (a, b, c) {
      const outer = running.method
      running.method = operation
      try {
        if (!operations.hasSubscribers) return method.call(this, a, b, c)
        return observed(this, operation, hasKey ? a : undefined, () => method.call(this, a, b, c))
      } catch (error) {
        return Promise.reject(error)
      } finally {
        running.method = outer
      }
    }
    Object.defineProperty(methods[operation], 'name', { value: operation })
  }
}

async function observed(
  { namespace, mode }: Subject,
  operation: string,
  key: unknown,
  run: () => Promise<unknown>,
): Promise<unknown> {
  const start = realNow()
  const message: OperationMessage = { namespace, mode, operation, key, duration: 0 }
  try {
    return (message.result = await run())
  } catch (error) {
    message.error = error
    throw error
  } finally {
    message.duration = realNow() - start
    operations.publish(message)
  }
}
