/**
 * Some requests need long work before they can be answered in one step, as a large value needs room.
 * A connection does that work in slices first, while its later requests wait and other clients go on.
 * A preparation only saves time: a handler does whatever is left, and in the owner's process all of it.
 */
import { roughSize, type Stored } from '../../protocol/entry.js'
import type { Key } from '../../common/keys.js'
import type { WriteParams } from '../../protocol/messages.js'
import type { ArgsOf, Operation } from '../../protocol/operations.js'
import { MAX_SMALL_BYTES } from '../memory/arena.js'
import { runSliced, STRIDE, type Work } from '../slices.js'
import type { Store } from '../store/store.js'

/** Opening a listing copies the order of the slots, which for this many takes about a millisecond. */
const MANY_SLOTS = 250_000
/** Reading a value of this size from its frame is a step long enough for one turn. */
const HUGE_BYTES = 2 * 1024 * 1024
const URGENT = { isUrgent: true }
/** A pass of up to this many steps runs without a break, so no other writer can come between. */
const FEW_STEPS = 8
/** After this many passes, the handler does the rest. Other writers could otherwise starve the request. */
const MAX_PASSES = 64

type Found = Stored | undefined
type Params = WriteParams | undefined

/** Returns a promise if the request must wait. */
export type Preparation<Op extends Operation> = (
  store: Store,
  ...args: ArgsOf<Op>
) => void | Promise<unknown>

const mayNeedRoom = (store: Store, value: Found): boolean =>
  roughSize(value) > MAX_SMALL_BYTES || store.deletions.isPending

function forSet(store: Store, key: Key, value: Found, params: Params): void | Promise<void> {
  if (mayNeedRoom(store, value)) return forPage(store, [key], [value], [params])
}

function forPage(...args: Parameters<typeof makeRoom>): void | Promise<void> {
  const startsLater = roughSize(args[2].at(-1)) > HUGE_BYTES
  const work = untilSettled(() => makeRoom(...args))
  return runSliced(work, { ...URGENT, startsLater })
}

/** Between two slices, other writers may take the room that has been made. So the last pass must be short. */
function* untilSettled(pass: () => Work<void>): Work<void> {
  for (let left = MAX_PASSES, steps = Infinity; left > 0 && steps > FEW_STEPS; left--) {
    const work = pass()
    for (steps = 0; !work.next().done; steps++) if (steps >= FEW_STEPS) yield
  }
}

function* makeRoom(store: Store, keys: Key[], values: Found[], params: Params[]): Work<void> {
  const paramsOf = (i: number): Params => params[params.length === 1 ? 0 : i]
  if (store.deletions.isPending) {
    let size = 0
    for (const [i, value] of values.entries())
      size += value === undefined ? 0 : (paramsOf(i)?.size ?? store.measure(keys[i], value))
    yield* store.room.helpDeletions(keys.length, size)
  }
  // A page ends with its first value of a MiB or more.
  const last = keys.length - 1
  if (roughSize(values[last]) > MAX_SMALL_BYTES)
    yield* store.prepareFor(keys[last], values[last]!, paramsOf(last))
}

/** Removes the deleted entries that stand before the one to pop. */
function* skipDeleted(store: Store): Work<void> {
  for (let count = 1; store.deletions.isPending && store.table.size > 0; count++) {
    if (!store.removeIfDeleted(store.table.victim())) return
    if (count % STRIDE === 0) yield
  }
}

function forAbsent(store: Store, key: Key, value: Stored, params: Params): void | Promise<void> {
  if (mayNeedRoom(store, value) && !store.has(key, { updateAgeOnHas: false }))
    return forSet(store, key, value, params)
}

export const PREPARATIONS: { [Op in Operation]?: Preparation<Op> } = {
  set: forSet,
  setIfAbsent: forAbsent,
  setAndReport: (store, key, value, params, ifAbsent) =>
    (ifAbsent ? forAbsent : forSet)(store, key, value, params),
  swap: (store, key, _expected, value, params) => forSet(store, key, value, params),
  fulfil: (store, key, _fetchId, value, params) => forSet(store, key, value, params),
  setMany: forPage,
  writeHeld: (store, keys, values, params) => forPage(store, keys, values, params),
  popEntry: (store) => runSliced(skipDeleted(store), URGENT),
  scan: ({ table }, _id, params) =>
    params && table.extent > MANY_SLOTS
      ? runSliced(table.slots.prepareCopy(), { ...URGENT, startsLater: true })
      : undefined,
}
