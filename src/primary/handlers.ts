/** What the owner does for each row of the operation table. */
import { roughSize, type Stored } from '../protocol/entry.js'
import { PAGE_BYTES } from '../protocol/limits.js'
import type { ArgsOf, Operation, ResultOf } from '../protocol/operations.js'
import type { Session } from './session.js'
import { NONE } from './table.js'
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
  declare({ namespace }, settings) {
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
  overview: ({ namespace }) => namespace.owner.overview(),
  ping: () => true,

  get: (session, key, rules) => session.present(session.store.get(key, rules)),
  getAndCopy(session, key, rules) {
    const value = session.store.get(key, rules)
    return value === undefined ? [value] : [session.present(value), session.lend(key)]
  },
  used({ namespace, store }, keys, hits) {
    if (!namespace.exists) return
    namespace.operations += hits
    store.counts.hits += hits
    for (const key of keys) {
      const slot = store.find(key)
      if (slot !== NONE) store.table.use(slot)
    }
  },
  peek: (session, key, rules) => session.present(session.store.peek(key, rules)),
  has: ({ store }, key, rules) => store.has(key, rules),
  remainingTTL: ({ store }, key) => store.remainingTTL(store.find(key)),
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
  setAndCopy(session, key, value, rules) {
    const stored = writes.set(session.namespace, key, value, rules) !== 'miss'
    return [stored, session.lend(key)]
  },
  setIfAbsent: ({ namespace }, key, value, rules) =>
    writes.findForWrite(namespace, key) === NONE &&
    writes.set(namespace, key, value, rules) !== 'miss',
  delete: ({ namespace }, key) => writes.remove(namespace, key),
  touch: ({ store }, key, ttl) => store.touch(key, ttl),
  incr: ({ namespace }, key, amount, rules) => writes.incr(namespace, key, amount, rules),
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
  deleteMany: ({ namespace }, keys) => keys.filter((key) => writes.remove(namespace, key)).length,

  clear: ({ store }) => void store.clear(),
  purgeStale: ({ store }) => store.sweeper.purgeStale(),
  size: ({ store }) => store.table.size,
  calculatedSize: ({ store }) => store.table.totalSize,
  scan: (session, id, rules) => session.scan(id, rules),
  endScan: (session, id) => session.endScan(id),
}
