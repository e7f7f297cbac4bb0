/**
 * The messages that copy an owner's namespaces while it goes on serving.
 *
 * Each table is walked from its newest end, and watched from the start of its walk. Between two pages of
 * the walk, each key that has changed is sent as it is now, or as deleted. So once the owner is frozen, only
 * the last few changes are left. A copy that cannot be brought up to date is dropped, and made again then.
 */
import type { Key } from '../../common/keys.js'
import { PAGE_BYTES, PAGE_ITEMS } from '../../common/limits.js'
import { roughSize } from '../../protocol/entry.js'
import type { HandOverMessage } from '../../protocol/hand-over.js'
import type { Namespace } from '../namespace.js'
import type { Owner } from '../owner.js'
import { NONE } from '../store/slots.js'
import type { Table } from '../store/table.js'
import { OrderWalk } from '../store/walks.js'
import { RowKind, RowWriter } from './rows.js'
import { stateOf } from './state.js'

/** The most heap that the changed keys of all namespaces may take, and what each takes beyond its text. */
const MAX_CHANGED_BYTES = 8 * 1024 * 1024
const KEY_OVERHEAD = 64
/** Reads change the order but no entry. They are caught up with for this many of the newest entries. */
const MAX_REORDERED = 8 * PAGE_ITEMS

type Messages = Generator<HandOverMessage, void>

interface Copy {
  readonly namespace: Namespace
  readonly table: Table
  readonly usesAtStart: number
  /** The keys that have changed since they were last sent, in the order of their last changes. */
  readonly changed: Set<Key>
  changedBytes: number
  isGivenUp: boolean
}

export class LiveCopy {
  readonly #owner: Owner
  readonly #rows: RowWriter
  readonly #copies = new Map<Namespace, Copy>()
  /** The copies that have changed keys. */
  readonly #behind = new Set<Copy>()
  #changedBytes = 0

  constructor(owner: Owner) {
    this.#owner = owner
    this.#rows = new RowWriter(owner.memory.arena)
  }

  /** The namespaces that exist now. Clients may change anything between two messages. */
  *begin(): Messages {
    for (const namespace of [...this.#owner.namespaces.values()]) {
      const copy = this.#newCopy(namespace)
      if (!this.#isIntact(copy)) continue
      copy.table.watcher = { changed: (key) => this.#note(copy, key) }
      yield* this.#entries(copy)
    }
  }

  /** The changes so far. Those made meanwhile may be left for the next call, so that this one ends. */
  *changes(): Messages {
    for (const copy of [...this.#behind]) {
      const { namespace, table, changed } = copy
      for (let left = changed.size; left > 0 && this.#isIntact(copy);) {
        for (const key of changed) {
          const slot = namespace.store.find(key)
          this.#forget(copy, key)
          if (slot === NONE) this.#rows.addDeletion(key)
          else this.#rows.addEntry(RowKind.newest, table, slot)
          if (--left === 0 || this.#rows.isFull) break
        }
        yield ['rows', namespace.name, this.#rows.take()]
      }
      if (!this.#isIntact(copy)) this.#giveUp(copy)
      if (changed.size === 0) this.#behind.delete(copy)
    }
  }

  /** All that is left. No client may write until this has ended. Entries may still expire. */
  *finish(): Messages {
    this.close()
    for (const [namespace, copy] of this.#copies) {
      if (this.#isIntact(copy)) continue
      this.#copies.delete(namespace)
      yield ['drop', namespace.name]
    }
    yield* this.changes()
    for (const namespace of [...this.#owner.namespaces.values()]) {
      if (!namespace.exists) continue
      const copy = this.#copies.get(namespace)
      if (copy) yield ['order', namespace.name, newestKeys(copy)]
      else yield* this.#entries(this.#newCopy(namespace))
      yield ['namespace', stateOf(namespace)]
    }
    if (![...this.#copies.values()].every((copy) => this.#isIntact(copy)))
      throw new Error('a namespace was replaced while the daemon was frozen')
  }

  /** Stops watching the tables. */
  close(): void {
    for (const { table } of this.#copies.values()) table.watcher = undefined
  }

  #newCopy(namespace: Namespace): Copy {
    const copy: Copy = {
      namespace,
      table: namespace.store.table,
      usesAtStart: usesOf(namespace),
      changed: new Set(),
      changedBytes: 0,
      isGivenUp: false,
    }
    if (this.#isIntact(copy)) this.#copies.set(namespace, copy)
    return copy
  }

  /** Whether the successor's copy and the changed keys still add up to the namespace's entries. */
  #isIntact({ namespace, table, isGivenUp }: Copy): boolean {
    if (isGivenUp || !namespace.exists || namespace.store.table !== table) return false
    return this.#owner.namespaces.get(namespace.name) === namespace
  }

  *#entries(copy: Copy): Messages {
    const { namespace, table } = copy
    const walk = new OrderWalk(namespace.store, false)
    try {
      while (!walk.isDone && this.#isIntact(copy)) {
        for (let i = 0; i < 4 * PAGE_ITEMS && !walk.isDone && !this.#rows.isFull; i++) {
          const slot = walk.next()
          if (slot !== NONE) this.#rows.addEntry(RowKind.oldest, table, slot)
        }
        yield ['rows', namespace.name, this.#rows.take()]
        yield* this.changes()
      }
    } finally {
      walk.close()
    }
  }

  #note(copy: Copy, key: Key): void {
    this.#forget(copy, key)
    copy.changed.add(key)
    this.#charge(copy, KEY_OVERHEAD + roughSize(key))
    this.#behind.add(copy)
    if (this.#changedBytes <= MAX_CHANGED_BYTES) return
    this.#giveUp([...this.#behind].reduce((a, b) => (b.changedBytes > a.changedBytes ? b : a)))
  }

  #forget(copy: Copy, key: Key): void {
    if (copy.changed.delete(key)) this.#charge(copy, -KEY_OVERHEAD - roughSize(key))
  }

  #charge(copy: Copy, bytes: number): void {
    copy.changedBytes += bytes
    this.#changedBytes += bytes
  }

  #giveUp(copy: Copy): void {
    copy.isGivenUp = true
    copy.table.watcher = undefined
    copy.changed.clear()
    this.#charge(copy, -copy.changedBytes)
  }
}

/** A count that grows by at least one whenever an entry moves to the newest end. */
const usesOf = ({ operations, store: { counts } }: Namespace): number =>
  operations + counts.hits + counts.sets

/** The keys that may have been used since the copy began, newest first. */
function newestKeys({ namespace, table, usesAtStart }: Copy): Key[] {
  const count = Math.min(usesOf(namespace) - usesAtStart, MAX_REORDERED, table.size)
  const keys: Key[] = []
  for (let slot = NONE, bytes = 0; keys.length < count && bytes < PAGE_BYTES;) {
    keys.push(table.key((slot = table.slots.older(slot))))
    bytes += roughSize(keys.at(-1))
  }
  return keys
}
