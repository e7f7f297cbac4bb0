/** The calls that change layers. */
import { CacheError } from '../../common/errors.js'
import type { HoldMode } from '../../common/holds.js'
import { invalidOption } from '../../common/validate.js'
import type { CallPlan, LayerContext } from '../context.js'
import type { LayerError, LayerState } from '../layer-state.js'
import type { LayerKey } from '../options.js'
import { compute } from './compute.js'
import {
  type Commit,
  type Committed,
  concerns,
  type Entry,
  type Failure,
  LayerOperation,
} from './layer-operation.js'

/** The most failures that one error's message quotes. Its cause has them all. */
const MAX_QUOTED = 5

/** Gives the keys to hold in a layer and the hold's mode, or undefined to take no hold there. */
type Plan = (layer: LayerState) => [keys: LayerKey[], mode: HoldMode] | undefined

async function withHolds<T>(
  ctx: LayerContext,
  call: CallPlan,
  plan: Plan,
  work: (operation: LayerOperation) => Promise<T>,
): Promise<T> {
  const operation = new LayerOperation(ctx, call)
  const hold = async (layer: LayerState): Promise<void> => {
    const planned = plan(layer)
    if (planned) await operation.hold(layer, ...planned)
  }
  try {
    await Promise.all(call.writable.map(hold))
    return await work(operation)
  } finally {
    operation.release()
  }
}

/**
 * Like `withHolds`, but writes reach the slowest layer in the order in which they were made, however
 * long each takes to get its holds. Each write waits until the previous one has called `sent`, not
 * until it has finished. A write with `ready` takes its place in the order now, and begins when `ready`
 * resolves.
 */
function withHoldsInOrder<T>(
  ctx: LayerContext,
  call: CallPlan,
  plan: Plan,
  work: (operation: LayerOperation, sent: () => void) => Promise<T>,
  ready?: Promise<void>,
): Promise<T> {
  const previous = ctx.lastWrite
  let sent: () => void
  ctx.lastWrite = new Promise((resolve) => (sent = resolve))
  const begin = (): Promise<T> =>
    withHolds(ctx, call, plan, async (operation) => {
      await previous
      return work(operation, sent).finally(sent)
    })
  return ready ? ready.then(begin) : begin()
}

function commit(operation: LayerOperation, entries: Entry[], how: Commit): Promise<Committed> {
  for (const { key } of entries) operation.ctx.computing.delete(key)
  return operation.commit(entries, how)
}

/** Throws unless every layer confirmed the write: of `key`, or without it of all the keys. */
export function confirm(result: Committed, key?: LayerKey): Committed {
  if (result.failures.length === 0) return result
  const isOwn = (failure: Failure): boolean => key === undefined || concerns(failure, key)
  throwIfAny(result.failures.filter(isOwn).map(({ error }) => error))
  return result
}

function throwIfAny(failures: LayerError[]): void {
  if (failures.length === 1) throw failures[0]
  if (failures.length === 0) return
  const message = failures
    .slice(0, MAX_QUOTED)
    .map((failure) => failure.message)
    .join(' ')
  const error = new CacheError('ERR_CACHE_LAYER', message, {
    cause: new AggregateError(failures),
    outcome: 'unknown',
  })
  throw Object.assign(error, { layer: failures[0].layer })
}

/**
 * Encodes the entries before the write begins. An invalid value then changes no layer, and a caller who
 * later mutates a value does not change what was encoded.
 */
export function encode(ctx: LayerContext, { writable }: CallPlan, entries: Entry[]): Entry[] {
  return entries.map(({ key, value, deadline }) => {
    if (!ctx.isValue(value)) return { key, value: undefined, deadline }
    const encoded = new Array<unknown>(ctx.layers.length)
    for (const { index, driver } of writable) encoded[index] = driver.encode(key, value)
    return { key, value, deadline, encoded, version: undefined }
  })
}

/**
 * Sets or deletes entries in every writable layer. Two sets may reach two layers in different orders,
 * so a faster layer stores the value only if its hold, taken before the slowest layer was written, is
 * intact. Otherwise it drops the key. The caller may add to `entries` until `ready` resolves, and must
 * `confirm` the result.
 */
export function write(
  ctx: LayerContext,
  call: CallPlan,
  entries: Entry[],
  ready?: Promise<void>,
): Promise<Committed> {
  const { writable } = call
  const hasValue = ({ value }: Entry): boolean => value !== undefined
  const plan: Plan = (layer) => {
    if (!entries.some(hasValue)) return undefined
    if (layer !== writable.at(-1)) return [entries.filter(hasValue).map(({ key }) => key), 'write']
    // The slowest layer needs no hold, but the reply to an empty one gives a SharedCache's current TTL.
    return layer.driver.scope === 'machine' ? [[], 'write'] : undefined
  }
  const work = (operation: LayerOperation, sent: () => void): Promise<Committed> =>
    commit(operation, entries, {
      layers: writable,
      conditions: ['always', 'else-delete'],
      sent,
      hasWriteHolds: entries.every(hasValue),
      announce: true,
    })
  return withHoldsInOrder(ctx, call, plan, work, ready)
}

export function clear(ctx: LayerContext, call: CallPlan): Promise<void> {
  return withHoldsInOrder(
    ctx,
    call,
    () => undefined,
    async (_operation, sent) => {
      const failures: LayerError[] = []
      ctx.computing.clear()
      for (const layer of call.writable.toReversed()) {
        const by = { context: call.context, origin: ctx.originOf(call, layer) }
        const clearing = layer.driver.clear(ctx.prefix, by, layer.withTimeout('write'))
        sent()
        await clearing.catch((error: LayerError) => failures.push(error))
      }
      if (failures.length > 0) ctx.disownWrites()
      throwIfAny(failures)
    },
  )
}

export function incr(
  ctx: LayerContext,
  call: CallPlan,
  key: LayerKey,
  amount: number,
): Promise<number> {
  const counter = call.writable.findLast(({ driver }) => driver.incr)
  if (!counter)
    throw invalidOption('To count, a cache needs a Redis layer or a SharedCache that it may write.')
  const plan: Plan = (layer) => (layer === counter ? [[], 'watch'] : undefined)
  return withHoldsInOrder(ctx, call, plan, async (operation, sent) => {
    const ttl = Math.min(call.ttl, counter.ttl)
    const by = { origin: ctx.originOf(call, counter) }
    const others = call.writable.filter((layer) => layer !== counter)
    const counting = counter.callForKeys('write', () =>
      counter.driver.incr!(key, amount, ttl === Infinity ? 0 : ttl, by),
    )
    sent()
    const count = await counting.catch((error: LayerError) => (ctx.disownWrites(), error))
    const gone = [{ key, value: undefined, deadline: 0 }]
    confirm(
      await commit(operation, gone, {
        layers: others,
        conditions: ['always', 'always'],
        announce: true,
      }),
    )
    if (typeof count !== 'number') throw count
    return count
  })
}

/**
 * Computes the key and writes it, unless a set or a delete lands meanwhile. With `onlyIf`, it computes
 * only if it gets the lock and `onlyIf` then resolves to true.
 */
export function refresh(
  ctx: LayerContext,
  call: CallPlan,
  key: LayerKey,
  query: unknown,
  onlyIf?: () => Promise<boolean>,
): Promise<unknown> {
  const { writable, lockLayer } = call
  const plan: Plan = (layer) => [[key], !onlyIf ? 'steal' : layer === lockLayer ? 'lock' : 'watch']
  return withHolds(ctx, call, plan, async (operation) => {
    if (onlyIf && ((lockLayer && !operation.holdOn(lockLayer)?.has(key)) || !(await onlyIf())))
      return undefined
    const entry = await compute(ctx, call, key, query)
    // A slowest layer that gave no hold cannot tell whether a write has landed, so it drops the key.
    const slowest = operation.holdOn(writable.at(-1)) ? 'if-held' : 'else-delete'
    ctx.computing.delete(key)
    const home = writable.at(-1)
    // Redis will not store the value without a lock, so the refresh fails, and every layer drops the key.
    const refusal = home?.driver.scope === 'fleet' ? operation.holdErrorOf(home) : undefined
    const written = refusal ? { ...entry, value: undefined } : entry
    confirm(await operation.commitComputed(written, [slowest, 'else-delete']))
    if (refusal) throw refusal
    return entry.value
  })
}

/** Copies the keys from the last layer to the others, which drop any key that the last layer lacks. */
export function sync(ctx: LayerContext, call: CallPlan, keys: LayerKey[]): Promise<unknown[]> {
  const source = call.layers.at(-1)
  if (!source) return Promise.resolve(keys.map(() => undefined))
  const plan: Plan = (layer) => (layer === source ? undefined : [keys, 'steal'])
  return withHolds(ctx, call, plan, async (operation) => {
    const found = await operation.read(source, keys, true)
    const limit = performance.now() + call.ttl
    const entries = keys.map((key, i) => ({
      key,
      value: found[i]?.value,
      deadline: Math.min(found[i]?.deadline ?? 0, limit),
    }))
    const layers = call.writable.filter((layer) => layer !== source)
    for (const key of keys) ctx.computing.delete(key)
    confirm(
      await operation.commitFound(entries, {
        layers,
        conditions: ['else-delete', 'else-delete'],
        announce: true,
      }),
    )
    return entries.map(({ value }) => value)
  })
}
