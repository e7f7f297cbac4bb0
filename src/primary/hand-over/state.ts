/** An owner's namespaces as hand-over messages, and back. */
import type { Key } from '../../common/keys.js'
import { PAGE_BYTES, PAGE_ITEMS } from '../../common/limits.js'
import { stampedSettings } from '../../protocol/guards.js'
import type { EntryColumns, HandOverMessage, NamespaceState } from '../../protocol/hand-over.js'
import { type Encoded, roughSize } from '../../protocol/entry.js'
import { Importer, keyOf } from '../importer.js'
import type { Namespace } from '../namespace.js'
import type { Owner } from '../owner.js'
import { NONE } from '../store/slots.js'
import type { Store } from '../store/store.js'
import { OrderWalk, type Walk } from '../store/walks.js'
import { RowKind, RowReader } from './rows.js'

export function stateOf({ name, stamped, store, operations }: Namespace): NamespaceState {
  return { name, settings: stamped, counts: store.counts, operations }
}

/** For a successor that takes no live copy. No client may write until this has ended. Entries may still expire. */
export function* exportState(owner: Owner): Generator<HandOverMessage, void> {
  for (const namespace of [...owner.namespaces.values()]) {
    const { exists, store } = namespace
    if (!exists) continue
    yield ['namespace', stateOf(namespace)]
    const walk = new OrderWalk(store, true)
    try {
      while (!walk.isDone) yield ['entries', pageOf(store, walk)]
    } finally {
      walk.close()
    }
  }
}

function pageOf({ table }: Store, walk: Walk): EntryColumns {
  const page: EntryColumns = { keys: [], values: [], sizes: [], ttls: [], starts: [], tags: [] }
  for (let bytes = 0; !walk.isDone && page.keys.length < PAGE_ITEMS && bytes < PAGE_BYTES;) {
    const slot = walk.next()
    if (slot === NONE) continue
    // A daemon's entries all came over a socket, so it has no object keys or values kept by reference.
    const [key, value] = [table.key(slot), table.value(slot) as Encoded]
    const [ttl, tags] = [table.ttl(slot), table.tagsOf(slot)]
    page.keys.push(key)
    page.values.push(value)
    page.sizes.push(table.sizeOf(slot))
    page.ttls.push(ttl)
    page.starts.push(ttl && table.start(slot))
    page.tags.push(tags)
    bytes += roughSize(key) + roughSize(value) + (tags?.join().length ?? 0)
  }
  return page
}

/** Fills an empty owner. Its methods throw if anything would be lost. */
export class StateImporter {
  readonly #owner: Owner
  readonly #clockOffset: number
  readonly #states: NamespaceState[] = []

  /** `clockOffset` is what to add to this process's clock to get the old daemon's. */
  constructor(owner: Owner, clockOffset: number) {
    this.#owner = owner
    this.#clockOffset = clockOffset
  }

  add(message: HandOverMessage): void {
    switch (message[0]) {
      case 'namespace':
        return this.#addState(message[1])
      case 'entries':
        return this.#addEntries(message[1])
      case 'rows':
        return this.#addRows(message[1], message[2])
      case 'order':
        return this.#reorder(message[1], message[2])
      case 'drop':
        return this.#drop(message[1])
      default:
        // Skipping a newer release's message would lose what it carries.
        throw new Error(`the old daemon sent ${message[0]}, which this release does not know`)
    }
  }

  /** The settings come last. An entry may be larger than a `maxEntrySize` that was given after it. */
  finish(): void {
    for (const { name, settings, counts, operations } of this.#states) {
      const namespace = this.#owner.namespace(name)
      // The namespaces are listed in this order, whatever that of their rows was.
      this.#owner.namespaces.delete(name)
      this.#owner.namespaces.set(name, namespace)
      namespace.exists = true
      void namespace.restore(settings)
      Object.assign(namespace.store.counts, counts)
      namespace.operations = operations
    }
  }

  #addState(state: NamespaceState): void {
    if (!stampedSettings(state.settings)) {
      throw new Error(`the namespace ${state.name} has a setting that this release does not know`)
    }
    this.#states.push(state)
  }

  #addEntries({ keys, values, sizes, ttls, starts, tags }: EntryColumns): void {
    const importer = new Importer(this.#owner.namespace(this.#states.at(-1)!.name), false)
    for (const [i, key] of keys.entries()) {
      const start = starts[i] - this.#clockOffset
      importer.add(key, values[i], { size: sizes[i], ttl: ttls[i], start, tags: tags[i] })
    }
  }

  #addRows(name: string, rows: Buffer): void {
    const namespace = this.#owner.namespace(name)
    const importer = new Importer(namespace, false)
    const { table } = namespace.store
    for (const row = new RowReader(rows); row.next();) {
      if (row.kind === RowKind.deleted) {
        const slot = table.find(keyOf(row))
        if (slot !== NONE) table.remove(slot)
      } else {
        row.start -= this.#clockOffset
        importer.addRaw(row, row.kind === RowKind.oldest)
      }
    }
  }

  #reorder(name: string, newest: Key[]): void {
    const { table } = this.#owner.namespace(name).store
    for (const key of newest.reverse()) {
      const slot = table.find(key)
      if (slot !== NONE) table.use(slot)
    }
  }

  #drop(name: string): void {
    const namespace = this.#owner.namespaces.get(name)
    if (!namespace) return
    void namespace.clear()
    this.#owner.forgetIfUnused(namespace)
  }
}
