/** What the owner does for each row of the operation table. */
import { PAGE_BYTES } from '../../common/limits.js'
import type { ArgsOf, Operation, ResultOf } from '../../protocol/operations.js'
import { applyUses } from '../../protocol/uses.js'
import { roughSize, type Stored } from '../../protocol/entry.js'
import { encodeFor, tryToEncodeFor } from '../peer.js'
import type { Session } from '../session.js'
import { NONE } from '../store/slots.js'
import { acquire } from './acquire.js'
import { LEGACY_HANDLERS, meansDeleteHeld } from './legacy.js'
import * as reports from './reports.js'
import * as writes from './writes.js'

/** Returns a promise only for work that did not fit in one slice. */
export type Handler<Op extends Operation> = (
  session: Session,
  ...args: ArgsOf<Op>
) => ResultOf<Op> | Promise<ResultOf<Op>>

/**
 * The byte limit of a `getMany` page. It is larger than others, because a read is atomic only within one
 * page.
 */
const GET_MANY_BYTES = 16 * PAGE_BYTES

function after<T>(work: void | Promise<void>, result: T): T | Promise<T> {
  return work ? work.then(() => result) : result
}

export const HANDLERS: { [Op in Operation]: Handler<Op> } = {
  ...LEGACY_HANDLERS,

  declare({ namespace }, settings, fallbacks = {}) {
    namespace.fallBackOn(fallbacks)
    const overrides = namespace.overrides(settings)
    return after(namespace.configure(settings), overrides)
  },
  configure: ({ namespace, store }, settings) =>
    after(namespace.configure(settings), { ...store.settings }),
  destroy({ namespace }) {
    namespace.destroy()
    return true
  },
  stats: ({ namespace }) => namespace.stats(),
  overview: ({ namespace, peer }) => namespace.owner.overview(peer.overview),
  ping: () => true,
  subscribe: (session, topics) => session.namespace.subscribers.set(session.peer, topics),

  get: (session, key, params) => encodeFor(session.peer, session.store.get(key, params)),
  reportReads(session, uses, reads, hits, misses) {
    session.countReads(reads, hits, misses)
    applyUses(uses, session.store.table)
  },
  peek: (session, key, params) => encodeFor(session.peer, session.store.peek(key, params)),
  has: ({ store }, key, params) => store.has(key, params),
  remainingTTL: ({ store }, key) => store.remainingTTL(store.find(key)),
  info: reports.info,
  readAndReport: reports.read,
  getMany(session, keys, params) {
    const values: Array<Stored | undefined> = []
    let bytes = 0
    for (const key of keys) {
      const value = encodeFor(session.peer, session.store.get(key, params))
      values.push(value)
      bytes += roughSize(value)
      if (bytes >= GET_MANY_BYTES && session.peer.remote) break
    }
    return values
  },

  set: ({ store }, key, value, params) => store.set(key, value, params) !== 'miss',
  setIfAbsent: ({ store }, key, value, params) =>
    writes.findForWrite(store, key) === NONE && store.set(key, value, params) !== 'miss',
  delete: ({ store }, key) => store.delete(key),
  touch: ({ store }, key, ttl) => store.touch(key, ttl),
  incr: ({ store }, key, amount, params) => writes.incr(store, key, amount, params),
  incrLoosely({ store }, key, amount) {
    const old = store.get(key)
    const count = (typeof old === 'number' ? old : 0) + amount
    store.set(key, count, undefined)
    return count
  },
  decrToZero({ store }, key) {
    const count = store.table.value(writes.findForWrite(store, key))
    if (typeof count === 'number' && count >= 1) writes.incr(store, key, -1, undefined)
  },
  setAndReport(session, key, value, params, ifAbsent) {
    const { store } = session
    if (ifAbsent && writes.findForWrite(store, key) !== NONE) {
      return reports.written(session, key, undefined)
    }
    const old = tryToEncodeFor(session.peer, store.peek(key, { allowStale: true }))
    return reports.written(session, key, store.set(key, value, params), old)
  },
  incrAndReport(session, key, amount, params) {
    const isNew = writes.findForWrite(session.store, key) === NONE
    const count = writes.incr(session.store, key, amount, params)
    return [count, reports.written(session, key, isNew ? 'add' : 'replace')]
  },
  swap: writes.swap,
  take: writes.take,
  popEntry: writes.pop,
  setMany({ store }, keys, values, params) {
    let stored = 0
    keys.forEach((key, i) => {
      const value = values[i]
      const own = params[params.length === 1 ? 0 : i]
      if (value === undefined) store.delete(key)
      else if (store.set(key, value, own) !== 'miss') stored++
    })
    return stored
  },
  measure({ store }, keys, values, params) {
    values.forEach(
      (value, i) => value !== undefined && (params[i]?.size ?? store.measure(keys[i], value)),
    )
  },
  deleteMany: ({ store }, keys) => keys.filter((key) => store.delete(key)).length,

  acquire,
  tagLoad({ namespace: { leases }, peer }, fetchId, tags) {
    leases.retag(leases.find(peer, fetchId), tags)
  },
  fulfil(session, key, fetchId, value, params) {
    const { leases } = session.namespace
    return reports.written(
      session,
      key,
      leases.fulfil(leases.find(session.peer, fetchId), value, params),
    )
  },
  abandon({ namespace: { leases }, peer }, _key, fetchId, error, dropsOldValue) {
    leases.leave(leases.find(peer, fetchId), error, dropsOldValue)
    return true
  },
  failLoad({ namespace: { leases }, peer }, _key, fetchId, error, dropsOldValue, fields) {
    leases.leave(leases.find(peer, fetchId), { ...error, fields: fields as string }, dropsOldValue)
    return true
  },

  hold({ namespace: { holds }, peer, store }, holdId, keys, mode, lockMs) {
    return [holds.take(peer, holdId, keys, mode, lockMs), store.settings.ttl, holds.generation]
  },
  holdSince({ namespace: { holds }, peer, store }, holdId, keys, generation, changes) {
    holds.takeSince(peer, holdId, keys, generation, changes)
    return [store.settings.ttl, holds.generation]
  },
  isHeld: ({ namespace, peer }, holdId, key) =>
    namespace.holds.find(peer, holdId)?.keys.has(key) ?? false,
  letGo: ({ namespace, peer }, holdId, keys) => namespace.holds.letGo(peer, holdId, keys),
  writeHeld: ({ namespace, peer }, keys, values, params, holdId, condition) => [
    namespace.holds.write(peer, holdId, condition, keys, values, params),
  ],
  deleteHeldByTag({ namespace, store }, tag) {
    namespace.holds.breakAll()
    return store.deleteByTag(tag)
  },

  clear: ({ namespace }) => namespace.clear(),
  deleteByPrefix: ({ store }, prefix) => store.deleteByPrefix(prefix),
  deleteByTag({ namespace, store }, tag) {
    if (meansDeleteHeld(tag)) namespace.holds.breakAll()
    return store.deleteByTag(tag)
  },
  purgeStale: ({ store }) => store.purgeStale(),
  size: ({ store }) => store.sweeper.withTotals((totals) => totals.size),
  calculatedSize: ({ store }) => store.sweeper.withTotals((totals) => totals.calculatedSize),
  resumeScan: (session, id, params, keys) => session.resumeScan(id, params, keys),
  scan: (session, id, params) => session.scan(id, params),
  endScan: (session, id) => session.endScan(id),
}
