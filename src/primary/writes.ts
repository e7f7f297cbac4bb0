/** The writes to one key that clients ask for, as opposed to evictions and expiry. */
import { canLeave, entrySize, type Key, type Stored } from '../protocol/entry.js'
import { CacheError, show } from '../protocol/errors.js'
import type { EntryDetail, WriteOutcome, WriteRules } from '../protocol/messages.js'
import type { Namespace } from './namespace.js'
import { info } from './reports.js'
import type { Session } from './session.js'
import { NONE } from './store/slots.js'

export function set(
  namespace: Namespace,
  key: Key,
  value: Stored,
  rules: WriteRules | undefined,
): WriteOutcome {
  namespace.leases.cancel(key, 'replaced')
  namespace.holds.break(key)
  return namespace.store.set(key, value, rules)
}

export function remove(namespace: Namespace, key: Key): boolean {
  namespace.leases.cancel(key, 'deleted')
  namespace.holds.break(key)
  return namespace.store.delete(key)
}

/** The key's slot. An expired entry is dropped, so that what is set next gets a TTL of its own. */
export function findForWrite({ store }: Namespace, key: Key): number {
  const slot = store.find(key)
  if (slot === NONE || !store.isStale(slot)) return slot
  store.remove(slot, 'expire')
  return NONE
}

export function incr(
  namespace: Namespace,
  key: Key,
  amount: number,
  rules: WriteRules | undefined,
): number {
  const slot = findForWrite(namespace, key)
  const { table } = namespace.store
  const old = table.value(slot) ?? 0
  if (typeof old !== 'number') {
    const message = `Cannot count with key ${show(key)}: its value is not a number.`
    throw new CacheError('ERR_CACHE_NOT_A_NUMBER', message)
  }
  const kept =
    slot === NONE
      ? rules
      : { noUpdateTTL: true, size: table.sizeOf(slot), tags: table.tags?.of(slot) }
  if (set(namespace, key, old + amount, kept) === 'miss') {
    const message = `The counter ${show(key)} is larger than the namespace's maxEntrySize or maxSize.`
    throw new CacheError('ERR_CACHE_TOO_LARGE', message)
  }
  return old + amount
}

/**
 * Compares values, not versions: a function of the old value gives the same result however often
 * that value has come and gone meanwhile.
 */
export function swap(
  session: Session,
  key: Key,
  expected: Stored | undefined,
  value: Stored | undefined,
  rules: WriteRules | undefined,
): boolean | [Stored | undefined] {
  const { namespace, store } = session
  const slot = findForWrite(namespace, key)
  const { table } = store
  const old = table.value(slot)
  const found = session.present(old)
  if (!Object.is(found, expected)) return [found]
  if (value === undefined) {
    remove(namespace, key)
    return true
  }
  const wasGivenSize =
    typeof old !== 'object' && old !== undefined && table.sizeOf(slot) !== entrySize(key, old)
  const kept = {
    ...rules,
    tags: rules?.tags ?? table.tags?.of(slot),
    size: rules?.size ?? (wasGivenSize ? table.sizeOf(slot) : undefined),
    noUpdateTTL: rules?.noUpdateTTL ?? rules?.ttl === undefined,
  }
  return set(namespace, key, value, kept) !== 'miss'
}

export function take(session: Session, key: Key): Stored | undefined {
  // First, since it may throw: an entry that cannot be handed over must stay.
  session.present(session.store.peek(key))
  const value = session.present(session.store.get(key))
  remove(session.namespace, key)
  return value
}

/** As in lru-cache, this is an eviction, and an expired value is returned like any other. */
export function pop(session: Session): [Key, EntryDetail] | undefined {
  const { store } = session
  while (store.table.oldest !== NONE && store.sweeper.reap(store.table.oldest));
  const slot = store.table.oldest
  if (slot === NONE) return undefined
  const key = store.table.key(slot)
  const entry = info(session, key)!
  store.remove(slot, 'evict')
  return [session.peer.remote && !canLeave(key) ? '' : key, entry]
}
