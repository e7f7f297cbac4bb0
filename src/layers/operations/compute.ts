import { CacheError, show } from '../../common/errors.js'
import { MAX_TIMER } from '../../common/limits.js'
import type { CallPlan, LayerContext } from '../context.js'
import type { LayerKey } from '../options.js'
import type { Entry } from './layer-operation.js'

/**
 * Runs the user's `compute` for at most `computeTimeout`. A result that fails `isValue` gives an entry
 * whose value is undefined.
 */
export async function compute(
  ctx: LayerContext,
  call: CallPlan,
  key: LayerKey,
  query: unknown,
): Promise<Entry> {
  const controller = new AbortController()
  let timer: NodeJS.Timeout | undefined
  const timeout = new Promise<never>((_resolve, reject) => {
    timer = setTimeout(
      () => {
        const message = `Computing key ${show(key)} took more than ${ctx.computeTimeout} ms.`
        const error = new CacheError('ERR_CACHE_LOAD_TIMEOUT', message)
        reject(error)
        controller.abort(error)
      },
      Math.min(ctx.computeTimeout, MAX_TIMER),
    )
  })
  try {
    ctx.computes++
    const details = { key, signal: controller.signal, context: call.context }
    const value: unknown = await Promise.race([call.compute!(query, details), timeout])
    return {
      key,
      value: ctx.isValue(value) ? value : undefined,
      deadline: performance.now() + call.ttl,
    }
  } finally {
    clearTimeout(timer)
  }
}
