/** The writes to one key, from a method's arguments to a request. Each throws on a bad argument. */
import type { Key } from '../../common/keys.js'
import { type Charge, mayGrow, overloaded, staggered, weigh } from '../../common/pending.js'
import { clearTimeout, setTimeout } from '../../common/timers.js'
import { checkArgument, checked, copyOptions, FINITE, FUNCTION } from '../../common/validate.js'
import { roughSize, type Stored } from '../../protocol/entry.js'
import { asIs } from '../caller.js'
import type { Client } from '../client.js'
import {
  type AnySetOptions,
  COUNTER_OPTIONS,
  SET_OPTIONS,
  WRITE_OPTIONS,
  writeParams,
} from './call-options.js'
import { noteWrite } from './status.js'

/**
 * The longest that one update delays the next of the same key. Without a limit, an update whose
 * function hangs, or itself updates the key, would block the queue for ever.
 */
const MAX_QUEUED_MS = 100

const notStored = (): boolean => false

export function set(
  client: Client,
  op: 'set' | 'setIfAbsent',
  given: unknown,
  value: unknown,
  givenOptions: unknown,
): Promise<unknown> {
  const key = client.key(given)
  const options = checked(givenOptions, SET_OPTIONS)
  const status = options?.status
  if (status) Object.assign(status, { op: 'set', key })
  if (value === undefined) {
    if (status) status.set = op === 'set' ? 'deleted' : 'miss'
    return op === 'set'
      ? client.call('delete', [key], notStored)
      : client.call('ping', [], notStored)
  }

  const params = writeParams(client, key, value, options)
  const stored = client.encode(key, value)
  if (status) {
    status.value = value
    return client.call('setAndReport', [key, stored, params, op === 'setIfAbsent'], (report) =>
      noteWrite(client, status, report),
    )
  }
  return client.call(op, [key, stored, params])
}

export function incr(
  client: Client,
  given: unknown,
  amount: number,
  sign: 1 | -1,
  givenOptions: unknown,
): Promise<number | undefined> {
  const key = client.key(given)
  checkArgument('amount', amount, FINITE)
  const options = checked(givenOptions, COUNTER_OPTIONS)
  const change = sign * amount
  const params = writeParams(client, key, change, options)
  const status = options?.status
  if (!status) return client.call('incr', [key, change, params])
  return client.call('incrAndReport', [key, change, params], ([count, report]) => {
    Object.assign(status, { op: 'set', key, value: count })
    noteWrite(client, status, report)
    return count
  })
}

/**
 * This process's updates of one key run one after another. If they raced, each round of
 * compare-and-set would have one winner, and a thousand updates would take half a million tries.
 */
export function update(
  client: Client,
  given: unknown,
  change: (old: never) => unknown,
  givenOptions: unknown,
): Promise<unknown> {
  const key = client.key(given)
  checkArgument('fn', change, FUNCTION)
  const own = checked(givenOptions, WRITE_OPTIONS)
  const options = own && copyOptions(own)
  const { updates } = client.channel
  const bytes = roughSize(key) + weigh(options?.tags)
  return client.trackPending(async (charge) => {
    const previous = updates.get(key)
    let pass!: () => void
    const done = new Promise<void>((resolve) => (pass = resolve))
    updates.set(key, done)
    if (previous) await previous
    const timer = setTimeout(pass, MAX_QUEUED_MS)
    try {
      return await swapUntilDone(client, key, change, options, charge)
    } finally {
      clearTimeout(timer)
      if (updates.get(key) === done) updates.delete(key)
      pass()
    }
  }, bytes)
}

async function swapUntilDone(
  client: Client,
  key: Key,
  change: (old: never) => unknown,
  options: AnySetOptions | undefined,
  charge: Charge,
): Promise<unknown> {
  const { channel, codec } = client
  const found = (stored: Stored | undefined): [Stored | undefined] => {
    charge.add(roughSize(stored))
    return [stored]
  }
  let answer: boolean | [Stored | undefined] | undefined
  answer = await channel.call(client, 'peek', [key, { allowStale: false }], found)
  let stored: Stored | undefined
  while (Array.isArray(answer)) {
    const old: Stored | undefined = answer[0]
    await staggered()
    if (!mayGrow()) throw overloaded()
    const value = await change(codec.decode(old) as never)
    if (!mayGrow()) throw overloaded()
    const params = writeParams(client, key, value, options)
    stored = value === undefined ? undefined : client.encode(key, value)
    charge.add(roughSize(stored))
    answer = await channel.call(client, 'swap', [key, old, stored, params], asIs)
  }
  return answer ? codec.decode(stored) : undefined
}
