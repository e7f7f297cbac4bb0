/** The owner's part in a layered cache: holds, and the writes that depend on them. */
import type { Key, Stored } from '../protocol/entry.js'
import { CacheError } from '../protocol/errors.js'
import { type Condition, type HoldMode, Written } from '../protocol/holds.js'
import { MAX_PENDING_CALLS } from '../protocol/limits.js'
import type { WriteOutcome, WriteRules } from '../protocol/messages.js'
import type { Session } from './session.js'
import { remove, set } from './writes.js'

/** Writes that overlap are closer than this. Versions further apart mean that Redis's clock has stepped. */
const OVERLAP_MICROSECONDS = 100_000

export function hold(
  { namespace, holds, store }: Session,
  ticket: number,
  keys: Key[],
  mode: HoldMode,
  lockMs: number,
): [free: boolean[], ttl: number, term: string] {
  if (holds.size >= MAX_PENDING_CALLS || holds.has(ticket)) {
    const message = `This process has ${holds.size} layered calls pending. Await some before starting more.`
    throw new CacheError('ERR_CACHE_OVERLOADED', message)
  }
  const [taken, free] = namespace.holds.take(keys, mode, lockMs)
  if (keys.length > 0) holds.set(ticket, taken)
  return [free, store.settings.ttl, namespace.term]
}

/**
 * Without keys, ends the hold. A writer that leaves a key unwritten may have changed it in Redis, and
 * the machine's other processes rely on that writer for this store: so the key goes. Its write may
 * also have yet to land there, so the term ends.
 */
export function release({ namespace, holds }: Session, ticket: number, keys?: Key[]): void {
  const held = holds.get(ticket)
  if (held) namespace.holds.release(held, keys)
  if (keys) return
  holds.delete(ticket)
  if (!held?.owed?.size) return
  namespace.endTerm()
  for (const key of held.owed.keys()) remove(namespace, key)
}

/** A TTL counts from when the hold was taken, so that no delay on the way lengthens a copy's life. */
export function write(
  session: Session,
  keys: Key[],
  values: Array<Stored | undefined>,
  rules: Array<WriteRules | undefined>,
  ticket: number,
  condition: Condition,
): [Written[]] {
  const { namespace, holds } = session
  const held = holds.get(ticket)
  const age = held ? performance.now() - held.since : 0
  const written = keys.map((key, i) => {
    const own = { ...rules[rules.length === 1 ? 0 : i], age }
    const { version } = own
    // Of two sets that overlap, the later in Redis stays. If that is not clear, neither does.
    const rival = held?.owed?.get(key) ?? 0
    const lead = (version ?? 0) - rival
    const inOrder = rival === 0 || (lead !== 0 && Math.abs(lead) < OVERLAP_MICROSECONDS)
    const intact = condition === 'always' || (held?.keys.has(key) && inOrder)
    // Without a version, Redis has not confirmed the write, which may land after any other.
    if (held?.owed?.delete(key) && version === undefined) namespace.endTerm()
    if (!intact && condition === 'if-held') return Written.lost
    const value = values[i]
    if (value === undefined || !intact)
      return remove(namespace, key) ? Written.deleted : Written.done
    if (lead < 0) return Written.done

    const apply = (): WriteOutcome => set(namespace, key, value, own)
    const spares = condition === 'if-held' || version !== undefined
    const outcome = spares ? namespace.holds.sparingWriters(key, version ?? 0, apply) : apply()
    return outcome === 'miss' ? Written.refused : Written.done
  })
  if (held?.owed?.size === 0) release(session, ticket)
  return [written]
}
