import { CacheError, show } from '../protocol/errors.js'
import { MAX_TIMER } from '../protocol/limits.js'
import type { LayerKey } from './driver.js'
import type { Call, Stack } from './stack.js'
import type { Entry } from './transaction.js'

/** Runs the user's function, for at most `computeTimeout`. What is not a value gives none. */
export async function compute(
  stack: Stack,
  call: Call,
  key: LayerKey,
  query: unknown,
): Promise<Entry> {
  const controller = new AbortController()
  let timer: NodeJS.Timeout | undefined
  const timeout = new Promise<never>((_resolve, reject) => {
    timer = setTimeout(
      () => {
        const message = `Computing key ${show(key)} took more than ${stack.computeTimeout} ms.`
        const error = new CacheError('ERR_CACHE_LOAD_TIMEOUT', message)
        reject(error)
        controller.abort(error)
      },
      Math.min(stack.computeTimeout, MAX_TIMER),
    )
  })
  try {
    stack.computes++
    const details = { key, signal: controller.signal, context: call.context }
    const value: unknown = await Promise.race([call.compute!(query, details), timeout])
    return {
      key,
      value: stack.isValue(value) ? value : undefined,
      deadline: performance.now() + call.ttl,
    }
  } finally {
    clearTimeout(timer)
  }
}
