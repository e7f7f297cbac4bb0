/** An owner's namespaces as hand-over messages, and back. */
import { PAGE_BYTES, PAGE_ITEMS } from '../../common/limits.js'
import { stampedSettings } from '../../protocol/guards.js'
import type { EntryColumns, HandOverMessage, NamespaceState } from '../../protocol/hand-over.js'
import { unstamp } from '../../protocol/settings.js'
import { type Encoded, roughSize } from '../../protocol/entry.js'
import type { Namespace } from '../namespace.js'
import type { Owner } from '../owner.js'
import { NONE } from '../store/slots.js'
import type { Store } from '../store/store.js'
import { OrderWalk, type Walk } from '../store/walks.js'

/** No client may write until this has ended. Entries may still expire. */
export function* exportState(owner: Owner): Generator<HandOverMessage, void> {
  for (const { name, exists, stamped, store, operations } of [...owner.namespaces.values()]) {
    if (!exists) continue
    yield ['namespace', { name, settings: stamped, counts: store.counts, operations }]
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
  readonly #states = new Map<Namespace, NamespaceState>()
  #store: Store | undefined

  /** `clockOffset` is what to add to this process's clock to get the old daemon's. */
  constructor(owner: Owner, clockOffset: number) {
    this.#owner = owner
    this.#clockOffset = clockOffset
  }

  beginNamespace(state: NamespaceState): void {
    if (!stampedSettings(state.settings)) {
      throw new Error(`the namespace ${state.name} has a setting that this release does not know`)
    }
    const namespace = this.#owner.namespace(state.name)
    namespace.exists = true
    this.#states.set(namespace, state)
    // The settings come last. An entry may be larger than a `maxEntrySize` that was given after it.
    void (this.#store = namespace.store).configure({ maxSize: Infinity })
  }

  addEntries({ keys, values, sizes, ttls, starts, tags }: EntryColumns): void {
    const store = this.#store!
    for (let i = 0; i < keys.length; i++) {
      const age = ttls[i] && performance.now() + this.#clockOffset - starts[i]
      store.set(keys[i], values[i], { ttl: ttls[i], age, size: sizes[i], tags: tags[i] })
    }
  }

  finish(): void {
    for (const [namespace, { settings, counts, operations }] of this.#states) {
      const { store } = namespace
      if (store.counts.evictions > 0) {
        throw new Error('the machine has too little memory for a second copy of the entries')
      }
      void namespace.restore(settings)
      void store.configure(unstamp(settings))
      Object.assign(store.counts, counts)
      namespace.operations = operations
    }
  }
}
