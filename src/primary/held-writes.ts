/** The owner's part in a layered cache: holds, and the writes that depend on them. */
import type { Key, Stored } from '../protocol/entry.js'
import { CacheError } from '../protocol/errors.js'
import { type Condition, type HoldMode, Written } from '../protocol/holds.js'
import { MAX_PENDING_CALLS } from '../protocol/limits.js'
import type { WriteRules } from '../protocol/messages.js'
import type { Session } from './session.js'
import { remove, set } from './writes.js'

export function hold(
  { namespace, holds, store }: Session,
  ticket: number,
  keys: Key[],
  mode: HoldMode,
  lockMs: number,
): [free: boolean[], ttl: number] {
  if (holds.size >= MAX_PENDING_CALLS || holds.has(ticket)) {
    const message = `This process has ${holds.size} layered calls pending. Await some before starting more.`
    throw new CacheError('ERR_CACHE_OVERLOADED', message)
  }
  const [taken, free] = namespace.holds.take(keys, mode, lockMs)
  if (keys.length > 0) holds.set(ticket, taken)
  return [free, store.settings.ttl]
}

/** Without keys, ends the hold. */
export function release({ namespace, holds }: Session, ticket: number, keys?: Key[]): void {
  const held = holds.get(ticket)
  if (held) namespace.holds.release(held, keys)
  if (!keys) holds.delete(ticket)
}

/** A TTL counts from when the hold was taken, so that no delay on the way lengthens a copy's life. */
export function write(
  { namespace, holds }: Session,
  keys: Key[],
  values: Array<Stored | undefined>,
  rules: Array<WriteRules | undefined>,
  ticket: number,
  condition: Condition,
): Written[] {
  const held = holds.get(ticket)
  const age = held ? performance.now() - held.since : 0
  return keys.map((key, i) => {
    const intact = condition === 'always' || held?.keys.has(key)
    if (!intact && condition === 'if-held') return Written.lost
    const value = values[i]
    if (value === undefined || !intact)
      return remove(namespace, key) ? Written.deleted : Written.done
    const own = { ...rules[rules.length === 1 ? 0 : i], age }
    return set(namespace, key, value, own) === 'miss' ? Written.refused : Written.done
  })
}
