/** The writes to one key that clients ask for, as opposed to evictions and expiry. */
import type { Key, Stored } from '../protocol/entry.js'
import { CacheError, show } from '../protocol/errors.js'
import type { WriteOutcome, WriteRules } from '../protocol/messages.js'
import type { Namespace } from './namespace.js'
import { NONE } from './table.js'

export function set(
  namespace: Namespace,
  key: Key,
  value: Stored,
  rules: WriteRules | undefined,
): WriteOutcome {
  return namespace.store.set(key, value, rules)
}

export function remove(namespace: Namespace, key: Key): boolean {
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
  const old = slot === NONE ? 0 : table.values[slot]
  if (typeof old !== 'number') {
    const message = `Cannot count with key ${show(key)}: its value is not a number.`
    throw new CacheError('ERR_CACHE_NOT_A_NUMBER', message)
  }
  const kept =
    slot === NONE
      ? rules
      : { noUpdateTTL: true, size: table.sizes[slot], tags: table.tags?.of(slot) }
  if (set(namespace, key, old + amount, kept) === 'miss') {
    const message = `The counter ${show(key)} is larger than the namespace's maxEntrySize or maxSize.`
    throw new CacheError('ERR_CACHE_TOO_LARGE', message)
  }
  return old + amount
}
