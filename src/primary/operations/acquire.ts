import type { Key } from '../../common/keys.js'
import type { Acquired, FetchParams, Grant } from '../../protocol/messages.js'
import { encodeFor } from '../peer.js'
import type { Session } from '../session.js'
import { NONE } from '../store/slots.js'
import { describe } from './reports.js'

/**
 * The owner's part of `fetch`. It returns a fresh value if there is one. If the key needs a load, it
 * also enters the caller in the key's lease, unless a load is under way and the old value may be used.
 */
export function acquire(
  session: Session,
  key: Key,
  fetchId: number,
  params: FetchParams,
): Acquired {
  const { store, namespace } = session
  const slot = store.find(key)
  const value = encodeFor(session.peer, store.table.value(slot))
  const stale = slot !== NONE && store.isStale(slot)
  const loading = namespace.leases.has(key)
  let state: Grant['state']
  let usable = true

  if (slot !== NONE && !stale && !params.forceRefresh) {
    const due = !loading && !!params.refreshAhead && store.remainingTTL(slot) < params.refreshAhead
    store.hit(slot, params)
    if (!due && params.report) return [value, undefined, undefined, describe(session, key)]
    if (!due) return [value]
    state = 'hit'
  } else {
    usable = slot !== NONE && (params.allowStale ?? store.settings.allowStale)
    store.counts[usable ? 'hits' : 'misses']++
    state = loading ? 'inflight' : slot === NONE ? 'miss' : stale ? 'stale' : 'refresh'
  }

  if (!loading || !usable) {
    namespace.leases.join({
      peer: session.peer,
      fetchId,
      key,
      timeout: params.timeout,
      tags: params.tags,
      bytes: 0,
    })
  }
  return [value, undefined, { state, usable, ttl: store.settings.ttl }]
}
