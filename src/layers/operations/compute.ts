import { CacheError, show } from '../../common/errors.js'
import { MAX_TIMER } from '../../common/limits.js'
import { currentLoad, Load } from '../../common/loads.js'
import { staggered } from '../../common/pending.js'
import type { CallPlan, LayerContext } from '../context.js'
import type { LayerKey } from '../options.js'
import { queryOf } from '../queries.js'
import type { Entry } from './layer-operation.js'

/** This process's running computes, by the layer whose locks they contend for, or else by cache. */
const running = new WeakMap<object, Map<LayerKey, Load>>()

function loadsOf(ctx: LayerContext, { lockLayer }: CallPlan): Map<LayerKey, Load> {
  const space = lockLayer?.driver.lockSpace ?? lockLayer?.source ?? ctx
  const loads = running.get(space) ?? new Map<LayerKey, Load>()
  running.set(space, loads)
  return loads
}

/** Waits for another caller's compute of the key. Rejects at once if that one waits for this caller. */
export async function awaitCompute<T>(
  ctx: LayerContext,
  call: CallPlan,
  key: LayerKey,
  wait: () => Promise<T>,
): Promise<T> {
  const release = currentLoad()?.waitFor(() => loadsOf(ctx, call).get(key), call.refuses)
  try {
    return await wait()
  } finally {
    release?.()
  }
}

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
  await staggered()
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
  const load = new Load(key)
  const loads = loadsOf(ctx, call).set(key, load)
  const release = currentLoad()?.waitFor(() => load, call.refuses)
  try {
    ctx.computes++
    const details = { key, signal: controller.signal, context: call.context }
    const value: unknown = await Promise.race([
      load.run(() => call.compute!(queryOf(query), details)),
      timeout,
    ])
    return {
      key,
      value: ctx.isValue(value) ? value : undefined,
      deadline: performance.now() + call.ttl,
    }
  } finally {
    clearTimeout(timer)
    release?.()
    load.end()
    if (loads.get(key) === load) loads.delete(key)
  }
}
