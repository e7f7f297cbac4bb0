/** The operations that also say what they found, for a call with a `status` and for `info`. */
import type { Key } from '../../common/keys.js'
import type {
  EntryDetail,
  ReadKind,
  ReadParams,
  ReadReport,
  WriteOutcome,
  WriteReport,
} from '../../protocol/messages.js'
import { hasExpired, type Stored } from '../../protocol/entry.js'
import { encodeFor } from '../peer.js'
import type { Session } from '../session.js'
import { NONE } from '../store/slots.js'

export function info(session: Session, key: Key): EntryDetail | undefined {
  const slot = session.store.find(key)
  if (slot === NONE) return undefined
  const { store } = session
  return { ...store.detail(slot), value: encodeFor(session.peer, store.table.value(slot)) }
}

/** Like `info`, but without the value. */
export function describe({ store }: Session, key: Key): EntryDetail | undefined {
  const slot = store.find(key)
  return slot === NONE ? undefined : store.detail(slot)
}

export function read(
  session: Session,
  key: Key,
  kind: ReadKind,
  params: ReadParams | undefined,
): ReadReport {
  const { store, namespace } = session
  const before = describe(session, key)
  const stale = !!before && hasExpired(before)
  const result =
    kind === 'has' ? store.has(key, params) : encodeFor(session.peer, store[kind](key, params))
  // The entry may have expired between `describe` and the read, which each read the clock.
  const missed = result === undefined || result === false
  return {
    state: !before ? 'miss' : stale || missed ? 'stale' : 'hit',
    result,
    // lru-cache reports the entry's age from before a `get`, but from after a `has`.
    entry: kind === 'has' ? describe(session, key) : before,
    loading: namespace.leases.has(key),
  }
}

export function written(
  session: Session,
  key: Key,
  outcome: WriteOutcome | undefined,
  old?: Stored,
): WriteReport {
  const entry = outcome && describe(session, key)
  return { outcome, old, entry, total: session.store.table.totalSize }
}
