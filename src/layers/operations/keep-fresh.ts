/** Refreshes one key before it expires. Every process may do this; the lock lets just one compute. */
import { show } from '../../common/errors.js'
import { MAX_TIMER } from '../../common/limits.js'
import { Charge, Cost, mayGrow, overloaded } from '../../common/pending.js'
import { invalidOption } from '../../common/validate.js'
import type { CallPlan, LayerContext } from '../context.js'
import type { LayerKey } from '../options.js'
import { CALL_BYTES } from '../weights.js'
import { LayerOperation } from './layer-operation.js'
import { refresh } from './writes.js'

export interface Job {
  readonly key: LayerKey
  readonly query: unknown
  readonly ahead: number | undefined
  readonly onError: (error: unknown) => void
}

/**
 * Starts refreshing, and returns a function that stops it. Its timer does not keep the process alive.
 */
export function keepFresh(
  ctx: LayerContext,
  call: CallPlan,
  { key, query, ahead: given, onError }: Job,
): () => void {
  const home = call.lockLayer ?? call.writable.at(-1)
  const life = (): number =>
    Math.min(
      call.ttl,
      ...call.writable.slice(call.writable.indexOf(home!)).map((layer) => layer.ttl),
    )
  if (!home || !call.compute || life() === Infinity || (given ?? 0) >= life()) {
    throw invalidOption(
      `To keep ${show(key)} fresh takes a writable layer, a compute, and a ttl that is more than ahead.`,
    )
  }
  // Computed at each use, because a layer's own TTL may prove shorter than it seemed at the start.
  const ahead = (): number => (given !== undefined && given < life() ? given : life() / 5)
  const knowsTTL = home.driver.kind !== 'custom' || 'getRemainingTTL' in home.source
  let refreshedAt = -Infinity
  let timer: NodeJS.Timeout | undefined
  let stopped = false

  const dueIn = async (): Promise<number> => {
    if (!knowsTTL) return refreshedAt + life() - ahead() - performance.now()
    const [found] = await new LayerOperation(ctx, call).read(home, [key], true)
    return (found?.deadline ?? -Infinity) - ahead() - performance.now()
  }

  const check = async (charge: Charge): Promise<void> => {
    let wait = 0
    try {
      if (!mayGrow()) throw overloaded()
      if (!knowsTTL || home.admits()) wait = await dueIn()
      if (wait <= 0 && home.available && !stopped) {
        const isDue = async (): Promise<boolean> => (await dueIn()) <= 0
        const value = await refresh(ctx, call, key, query, isDue)
        if (value !== undefined) refreshedAt = performance.now()
      }
    } catch (error) {
      if (!stopped) onError(error)
    }
    charge.release()
    // After an attempt by any process, check again soon enough for several retries before expiry.
    const delay =
      wait > 0 ? Math.min(wait + 1, life() - ahead()) : Math.min(ahead(), life() - ahead()) / 4
    if (!stopped) timer = setTimeout(start, Math.min(delay, MAX_TIMER)).unref()
  }

  const start = (): void => {
    const charge = new Charge(CALL_BYTES + Cost.load)
    void Promise.resolve(ctx.starting).then(() => check(charge))
  }

  start()
  return () => {
    stopped = true
    clearTimeout(timer)
  }
}
