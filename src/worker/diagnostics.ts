/** What is published on `node:diagnostics_channel`. */
import { channel } from 'node:diagnostics_channel'
import type { CacheError } from '../protocol/errors.js'
import { realNow } from '../protocol/timers.js'
import type { Mode } from './options.js'

/** On `hivecache:operation`, when a method's promise settles. */
export interface OperationMessage {
  namespace: string
  mode: Mode
  /** The method's name. */
  operation: string
  /** For a method that takes one key. */
  key?: unknown
  /** Milliseconds. */
  duration: number
  result?: unknown
  /** Present if it rejected. */
  error?: unknown
}

/** On `hivecache:failure`, for each call that the owner did not answer. */
export interface FailureMessage {
  namespace: string
  mode: Mode
  error: CacheError
}

export const failures = channel('hivecache:failure')
const operations = channel('hivecache:operation')

const WITH_KEY =
  'get peek has set setIfAbsent delete touch incr decr take update fetch forceFetch memo info getRemainingTTL'
const WITHOUT_KEY =
  'getMany setMany deleteMany deleteByPrefix deleteByTag pop keys values entries rkeys rvalues rentries ' +
  'forEach rforEach find size calculatedSize purgeStale clear dump load configure stats destroy'

type Subject = Pick<OperationMessage, 'namespace' | 'mode'>
/** No method takes more, and a rest parameter would cost an array. */
type Method = (this: Subject, a: unknown, b: unknown, c: unknown) => Promise<unknown>

/** Without a subscriber, the wrapper is one test of a flag, which V8 inlines. */
export function publishOperations(prototype: object): void {
  const methods = prototype as Record<string, Method>
  for (const operation of `${WITH_KEY} ${WITHOUT_KEY}`.split(' ')) {
    const method = methods[operation]
    const hasKey = WITH_KEY.split(' ').includes(operation)
    methods[operation] = function (a, b, c) {
      if (!operations.hasSubscribers) return method.call(this, a, b, c)
      return observed(this, operation, hasKey ? a : undefined, () => method.call(this, a, b, c))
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
