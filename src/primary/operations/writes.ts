/** The operations that read one entry and write it in the same step. */
import { CacheError, show } from '../../common/errors.js'
import { isSendableKey, type Key } from '../../common/keys.js'
import type { EntryDetail, WriteParams } from '../../protocol/messages.js'
import { entrySize, type Stored } from '../../protocol/entry.js'
import { encodeFor } from '../peer.js'
import type { Session } from '../session.js'
import { NONE } from '../store/slots.js'
import type { Store } from '../store/store.js'
import { info } from './reports.js'

/** Returns the key's slot, or NONE. An expired entry is dropped, so that the next set gets a new TTL. */
export function findForWrite(store: Store, key: Key): number {
  const slot = store.find(key)
  if (slot === NONE || !store.isStale(slot)) return slot
  store.remove(slot, 'expire')
  return NONE
}

export function incr(
  store: Store,
  key: Key,
  amount: number,
  params: WriteParams | undefined,
): number {
  const slot = findForWrite(store, key)
  const { table } = store
  const old = table.value(slot) ?? 0
  if (typeof old !== 'number') {
    const message = `Cannot count with key ${show(key)}: its value is not a number.`
    throw new CacheError('ERR_CACHE_NOT_A_NUMBER', message)
  }
  const kept =
    slot === NONE
      ? params
      : { noUpdateTTL: true, size: table.sizeOf(slot), tags: table.tagsOf(slot) }
  if (store.set(key, old + amount, kept) === 'miss') {
    const message = `The counter ${show(key)} is larger than the namespace's maxEntrySize or maxSize.`
    throw new CacheError('ERR_CACHE_TOO_LARGE', message)
  }
  return old + amount
}

/**
 * Compare-and-set, for `update`. It compares values, not versions, because a function of the old value
 * gives the same result even if the key has changed and changed back meanwhile.
 */
export function swap(
  session: Session,
  key: Key,
  expected: Stored | undefined,
  value: Stored | undefined,
  params: WriteParams | undefined,
): boolean | [Stored | undefined] {
  const { store } = session
  const slot = findForWrite(store, key)
  const { table } = store
  const old = table.value(slot)
  const found = encodeFor(session.peer, old)
  if (!Object.is(found, expected)) return [found]
  if (value === undefined) {
    store.delete(key)
    return true
  }
  const wasGivenSize =
    typeof old !== 'object' && old !== undefined && table.sizeOf(slot) !== entrySize(key, old)
  const kept = {
    ...params,
    tags: params?.tags ?? table.tagsOf(slot),
    size: params?.size ?? (wasGivenSize ? table.sizeOf(slot) : undefined),
    noUpdateTTL: params?.noUpdateTTL ?? params?.ttl === undefined,
  }
  return store.set(key, value, kept) !== 'miss'
}

export function take(session: Session, key: Key): Stored | undefined {
  // Try encoding before anything changes, because it may throw. An entry that cannot be sent must stay.
  encodeFor(session.peer, session.store.peek(key))
  const value = encodeFor(session.peer, session.store.get(key))
  session.store.delete(key)
  return value
}

/**
 * Removes and returns the entry that would be evicted next. As in lru-cache, this counts as an eviction, and an
 * expired value is returned like any other.
 */
export function pop(session: Session): [Key, EntryDetail] | undefined {
  const { store } = session
  let slot
  do slot = store.table.victim()
  while (slot !== NONE && store.removeIfDeleted(slot))
  if (slot === NONE) return undefined
  const key = store.table.key(slot)
  const entry = info(session, key)!
  store.remove(slot, 'evict')
  return [session.peer.remote && !isSendableKey(key) ? '' : key, entry]
}
