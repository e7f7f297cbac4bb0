/** The calls that change layers. */
import { CacheError } from '../protocol/errors.js'
import type { HoldMode } from '../protocol/holds.js'
import { invalidOption } from '../protocol/rules.js'
import { compute } from './compute.js'
import type { LayerKey } from './driver.js'
import type { Call, Stack } from './stack.js'
import type { LayerError, Tier } from './tier.js'
import { type Commit, type Committed, type Entry, Transaction } from './transaction.js'

/** The keys to hold in a layer and how, if any. */
type Plan = (tier: Tier) => [keys: LayerKey[], mode: HoldMode] | undefined

async function transact<T>(
  stack: Stack,
  call: Call,
  plan: Plan,
  work: (transaction: Transaction) => Promise<T>,
): Promise<T> {
  const transaction = new Transaction(stack, call)
  const hold = async (tier: Tier): Promise<void> => {
    const planned = plan(tier)
    if (planned) await transaction.hold(tier, ...planned)
  }
  try {
    await Promise.all(call.writable.map(hold))
    return await work(transaction)
  } finally {
    transaction.release()
  }
}

/**
 * Writes prepare for different lengths of time, yet must reach the slowest layer in the order in which
 * they were made. So each waits until the one before it has called `sent`, not until that has ended.
 * With `ready`, it takes its place in that order now, and begins then.
 */
function transactInOrder<T>(
  stack: Stack,
  call: Call,
  plan: Plan,
  work: (transaction: Transaction, sent: () => void) => Promise<T>,
  ready?: Promise<void>,
): Promise<T> {
  const previous = stack.lastWrite
  let sent: () => void
  stack.lastWrite = new Promise((resolve) => (sent = resolve))
  const begin = (): Promise<T> =>
    transact(stack, call, plan, async (transaction) => {
      await previous
      return work(transaction, sent).finally(sent)
    })
  return ready ? ready.then(begin) : begin()
}

/** Rejects unless every layer confirmed it. */
async function commit(transaction: Transaction, entries: Entry[], how: Commit): Promise<Committed> {
  for (const { key } of entries) transaction.stack.computing.delete(key)
  const result = await transaction.commit(entries, how)
  throwIfAny(result.failures)
  return result
}

function throwIfAny(failures: LayerError[]): void {
  if (failures.length === 1) throw failures[0]
  if (failures.length === 0) return
  const message = failures.map((failure) => failure.message).join(' ')
  const error = new CacheError('ERR_CACHE_LAYER', message, {
    cause: new AggregateError(failures),
    outcome: 'unknown',
  })
  throw Object.assign(error, { layer: failures[0].layer })
}

/** Ahead of a write, so that a bad value changes no layer, and a later change to a good one nothing. */
export function encode(stack: Stack, { writable }: Call, entries: Entry[]): Entry[] {
  return entries.map((entry) => {
    if (!stack.isValue(entry.value)) return { ...entry, value: undefined }
    const encoded = writable.map(
      (tier) => [tier, tier.driver.encode(entry.key, entry.value)] as const,
    )
    return { ...entry, encoded: new Map(encoded) }
  })
}

/**
 * Two sets may reach two layers in different orders. So a faster layer takes the value only if no
 * other write has come there since before the slowest was written, and otherwise drops the key.
 * Entries may be added until it is `ready`.
 */
export function write(
  stack: Stack,
  call: Call,
  entries: Entry[],
  ready?: Promise<void>,
): Promise<Committed> {
  const { writable } = call
  const hasValue = ({ value }: Entry): boolean => value !== undefined
  const plan: Plan = (tier) => {
    if (!entries.some(hasValue)) return undefined
    if (tier !== writable.at(-1)) return [entries.filter(hasValue).map(({ key }) => key), 'write']
    // The slowest layer needs no hold, but a hold on nothing brings a SharedCache's TTL up to date.
    return tier.driver.scope === 'machine' ? [[], 'write'] : undefined
  }
  const work = (transaction: Transaction, sent: () => void): Promise<Committed> =>
    commit(transaction, entries, {
      tiers: writable,
      conditions: ['always', 'else-delete'],
      sent,
      owing: entries.every(hasValue),
      announce: true,
    })
  return transactInOrder(stack, call, plan, work, ready)
}

export function clear(stack: Stack, call: Call): Promise<void> {
  return transactInOrder(
    stack,
    call,
    () => undefined,
    async (_transaction, sent) => {
      const failures: LayerError[] = []
      stack.computing.clear()
      for (const tier of call.writable.toReversed()) {
        const by = { context: call.context, origin: stack.originOf(call, tier) }
        const clearing = tier.driver.clear(stack.prefix, by, tier.stepper('write'))
        sent()
        await clearing.catch((error: LayerError) => failures.push(error))
      }
      if (failures.length > 0) stack.disownWrites()
      throwIfAny(failures)
    },
  )
}

export function incr(stack: Stack, call: Call, key: LayerKey, amount: number): Promise<number> {
  const counter = call.writable.findLast(({ driver }) => driver.incr)
  if (!counter)
    throw invalidOption('To count, a cache needs a Redis layer or a SharedCache that it may write.')
  const plan: Plan = (tier) => (tier === counter ? [[], 'watch'] : undefined)
  return transactInOrder(stack, call, plan, async (transaction, sent) => {
    const ttl = Math.min(call.ttl, counter.ttl)
    const by = { origin: stack.originOf(call, counter) }
    const others = call.writable.filter((tier) => tier !== counter)
    const counting = counter.call('write', () =>
      counter.driver.incr!(key, amount, ttl === Infinity ? 0 : ttl, by),
    )
    sent()
    const count = await counting.catch((error: LayerError) => (stack.disownWrites(), error))
    const gone = [{ key, value: undefined, deadline: 0 }]
    await commit(transaction, gone, {
      tiers: others,
      conditions: ['always', 'always'],
      announce: true,
    })
    if (typeof count !== 'number') throw count
    return count
  })
}

/**
 * Computes and writes, unless a set or a delete lands meanwhile. With `onlyIf`, it does nothing
 * unless it gets the lock and that then says so.
 */
export function refresh(
  stack: Stack,
  call: Call,
  key: LayerKey,
  query: unknown,
  onlyIf?: () => Promise<boolean>,
): Promise<unknown> {
  const { writable, arbiter } = call
  const plan: Plan = (tier) => [[key], !onlyIf ? 'steal' : tier === arbiter ? 'lock' : 'watch']
  return transact(stack, call, plan, async (transaction) => {
    if (onlyIf && ((arbiter && !transaction.holdOn(arbiter)?.has(key)) || !(await onlyIf())))
      return undefined
    const entry = await compute(stack, call, key, query)
    // A slowest layer that gave no hold cannot tell whether a write has landed, so it drops the key.
    const slowest = transaction.holdOn(writable.at(-1)) ? 'if-held' : 'else-delete'
    stack.computing.delete(key)
    throwIfAny((await transaction.commitComputed(entry, [slowest, 'else-delete'])).failures)
    return entry.value
  })
}

/** Copies from the last layer to the others. What it lacks, they lose. */
export function sync(stack: Stack, call: Call, keys: LayerKey[]): Promise<unknown[]> {
  const source = call.tiers.at(-1)
  if (!source) return Promise.resolve(keys.map(() => undefined))
  const plan: Plan = (tier) => (tier === source ? undefined : [keys, 'steal'])
  return transact(stack, call, plan, async (transaction) => {
    const found = await transaction.read(source, keys, true)
    const limit = performance.now() + call.ttl
    const entries = keys.map((key, i) => ({
      key,
      value: found[i]?.value,
      deadline: Math.min(found[i]?.deadline ?? 0, limit),
    }))
    const tiers = call.writable.filter((tier) => tier !== source)
    await commit(transaction, entries, {
      tiers,
      conditions: ['else-delete', 'else-delete'],
      announce: true,
    })
    return entries.map(({ value }) => value)
  })
}
