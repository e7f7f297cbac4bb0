import type { Key } from '../protocol/entry.js'
import type { Acquired, FetchRules, Grant } from '../protocol/messages.js'
import { describe } from './reports.js'
import type { Session } from './session.js'
import { NONE } from './store/slots.js'

/** The owner's part of `fetch`: the value if it will do, and otherwise a place in the key's lease. */
export function acquire(session: Session, key: Key, ticket: number, rules: FetchRules): Acquired {
  const { store, namespace } = session
  const slot = store.find(key)
  const value = session.present(store.table.value(slot))
  const stale = slot !== NONE && store.isStale(slot)
  const loading = namespace.leases.has(key)
  let state: Grant['state']
  let usable = true

  if (slot !== NONE && !stale && !rules.forceRefresh) {
    const due = !loading && !!rules.refreshAhead && store.remainingTTL(slot) < rules.refreshAhead
    store.hit(slot, rules)
    if (!due && rules.report) return [value, undefined, undefined, describe(session, key)]
    if (!due) return [value]
    state = 'hit'
  } else {
    usable = slot !== NONE && (rules.allowStale ?? store.settings.allowStale)
    store.counts[usable ? 'hits' : 'misses']++
    state = loading ? 'inflight' : slot === NONE ? 'miss' : stale ? 'stale' : 'refresh'
  }

  if (!loading || !usable) {
    namespace.leases.join({ session, ticket, key, timeout: rules.timeout, tags: rules.tags })
  }
  return [value, undefined, { state, usable, ttl: store.settings.ttl }]
}
