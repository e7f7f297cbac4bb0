/** What the owner does for each row of the operation table. */
import { roughSize, type Stored } from '../protocol/entry.js'
import { HELD_TAG } from '../protocol/holds.js'
import { PAGE_BYTES } from '../protocol/limits.js'
import type { ArgsOf, Operation, ResultOf } from '../protocol/operations.js'
import { acquire } from './acquire.js'
import * as held from './held-writes.js'
import { LEGACY_HANDLERS } from './legacy.js'
import * as reports from './reports.js'
import type { Session } from './session.js'
import { NONE } from './store/slots.js'
import * as writes from './writes.js'

/** Returns a promise only for work that did not fit in one slice. */
export type Handler<Op extends Operation> = (
  session: Session,
  ...args: ArgsOf<Op>
) => ResultOf<Op> | Promise<ResultOf<Op>>

/** A page of `getMany` is larger than others: only within one is the read atomic. */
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
  subscribe: (session, topics) => session.namespace.subscribers.set(session, topics),

  get: (session, key, rules) => session.present(session.store.get(key, rules)),
  reportReads(session, uses, reads, hits, misses) {
    session.countReads(reads, hits, misses)
    const { table } = session.store
    for (let i = 0; i + 1 < uses.length; i += 2) table.useReported(uses[i], uses[i + 1])
  },
  peek: (session, key, rules) => session.present(session.store.peek(key, rules)),
  has: ({ store }, key, rules) => store.has(key, rules),
  remainingTTL: ({ store }, key) => store.remainingTTL(store.find(key)),
  info: reports.info,
  readAndReport: reports.read,
  getMany(session, keys, rules) {
    const values: Array<Stored | undefined> = []
    let bytes = 0
    for (const key of keys) {
      const value = session.present(session.store.get(key, rules))
      values.push(value)
      bytes += roughSize(value)
      if (bytes >= GET_MANY_BYTES && session.peer.remote) break
    }
    return values
  },

  set: ({ namespace }, key, value, rules) => writes.set(namespace, key, value, rules) !== 'miss',
  setIfAbsent: ({ namespace }, key, value, rules) =>
    writes.findForWrite(namespace, key) === NONE &&
    writes.set(namespace, key, value, rules) !== 'miss',
  delete: ({ namespace }, key) => writes.remove(namespace, key),
  touch: ({ store }, key, ttl) => store.touch(key, ttl),
  incr: ({ namespace }, key, amount, rules) => writes.incr(namespace, key, amount, rules),
  incrLoosely({ namespace, store }, key, amount) {
    const old = store.get(key)
    const count = (typeof old === 'number' ? old : 0) + amount
    writes.set(namespace, key, count, undefined)
    return count
  },
  decrToZero({ namespace, store }, key) {
    const count = store.table.value(writes.findForWrite(namespace, key))
    if (typeof count === 'number' && count >= 1) writes.incr(namespace, key, -1, undefined)
  },
  setAndReport(session, key, value, rules, ifAbsent) {
    const { namespace, store } = session
    if (ifAbsent && writes.findForWrite(namespace, key) !== NONE) {
      return reports.written(session, key, undefined)
    }
    const old = session.presentIfAble(store.peek(key, { allowStale: true }))
    return reports.written(session, key, writes.set(namespace, key, value, rules), old)
  },
  incrAndReport(session, key, amount, rules) {
    const isNew = writes.findForWrite(session.namespace, key) === NONE
    const count = writes.incr(session.namespace, key, amount, rules)
    return [count, reports.written(session, key, isNew ? 'add' : 'replace')]
  },
  swap: writes.swap,
  take: writes.take,
  popEntry: writes.pop,
  setMany({ namespace }, keys, values, rules) {
    let stored = 0
    keys.forEach((key, i) => {
      const value = values[i]
      const own = rules[rules.length === 1 ? 0 : i]
      if (value === undefined) writes.remove(namespace, key)
      else if (writes.set(namespace, key, value, own) !== 'miss') stored++
    })
    return stored
  },
  measure({ store }, keys, values, rules) {
    values.forEach(
      (value, i) => value !== undefined && (rules[i]?.size ?? store.measure(keys[i], value)),
    )
  },
  deleteMany: ({ namespace }, keys) => keys.filter((key) => writes.remove(namespace, key)).length,

  acquire,
  tagLoad({ claims }, ticket, tags) {
    const claimant = claims.get(ticket)
    if (claimant) claimant.tags = tags
  },
  fulfil(session, key, ticket, value, rules) {
    const outcome = session.namespace.leases.fulfil(session.claims.get(ticket), value, rules)
    return reports.written(session, key, outcome)
  },
  abandon({ namespace, claims }, _key, ticket, error, dropValue) {
    namespace.leases.leave(claims.get(ticket), error, dropValue)
    return true
  },

  hold: held.hold,
  isHeld: ({ holds }, ticket, key) => holds.get(ticket)?.keys.has(key) ?? false,
  letGo: held.release,
  writeHeld: held.write,

  clear: ({ namespace }) => namespace.clear(),
  deleteByPrefix({ namespace, store }, prefix) {
    namespace.leases.cancelAll(prefix)
    namespace.holds.breakAll(prefix)
    return store.sweeper.deleteByPrefix(prefix)
  },
  deleteByTag({ namespace, store }, tag) {
    namespace.leases.cancelTag(tag)
    if (tag.startsWith(HELD_TAG)) namespace.holds.breakAll()
    return store.sweeper.deleteByTag(tag)
  },
  purgeStale: ({ store }) => store.sweeper.purgeStale(),
  size: ({ store }) => store.table.size,
  calculatedSize: ({ store }) => store.table.totalSize,
  scan: (session, id, rules) => session.scan(id, rules),
  endScan: (session, id) => session.endScan(id),
}
