import { canLeave, type Key, type Stored } from '../protocol/entry.js'
import {
  type Change,
  type Removal,
  type Topic,
  topicOf,
  type Insertion,
} from '../protocol/messages.js'
import type { Session } from './session.js'
import { runSliced, STRIDE, type Work } from './slices.js'
import { NONE } from './store/slots.js'
import type { Store, StoreListener } from './store/store.js'
import type { Table } from './store/table.js'

interface Subscription {
  topics: Set<Topic>
  /** Changes that were dropped because the client was not reading. */
  missed: number
}

/** The clients that listen for a namespace's changes. While there are none, the store tells nobody. */
export class Subscribers implements StoreListener {
  readonly #store: Store
  readonly #all = new Map<Session, Subscription>()

  constructor(store: Store) {
    this.#store = store
  }

  set(session: Session, topics: Topic[]): void {
    const missed = this.#all.get(session)?.missed ?? 0
    if (topics.length === 0) this.#all.delete(session)
    else this.#all.set(session, { topics: new Set(topics), missed })
    this.#store.listener = this.#all.size > 0 ? this : undefined
  }

  written(key: Key, value: Stored, outcome: Insertion, disposed: Stored | undefined): void {
    for (const [session, { topics }] of this.#all) {
      const now = topics.has('set') ? value : undefined
      const old = topics.has('dispose') ? disposed : undefined
      if (now === undefined && old === undefined) continue
      this.#send(session, key, () => [
        'set',
        key,
        session.presentIfAble(now),
        outcome,
        session.presentIfAble(old),
      ])
    }
  }

  removed(key: Key, value: Stored, reason: Removal): void {
    const topic = topicOf(reason)
    for (const [session, { topics }] of this.#all) {
      if (!topics.has(topic) && !topics.has('dispose')) continue
      this.#send(session, key, () => ['remove', key, session.presentIfAble(value), reason])
    }
  }

  /** `old` is the table that the store has just dropped. Each of its entries is due a `dispose`, and then it is freed. */
  cleared(old: Table): void | Promise<void> {
    let disposes = false
    for (const [session, { topics }] of this.#all) {
      if (topics.has('clear')) this.#send(session, '', () => ['clear'])
      disposes ||= topics.has('dispose')
    }
    if (disposes) return runSliced(this.#disposeAll(old))
    old.free()
  }

  /** For when a client that had fallen behind has caught up. */
  reportMissed(session: Session): void {
    const subscription = this.#all.get(session)
    if (!subscription?.missed) return
    session.peer.notify(['missed', subscription.missed])
    subscription.missed = 0
  }

  *#disposeAll(table: Table): Work<void> {
    let count = 0
    for (
      let slot = table.oldest;
      slot !== NONE && this.#all.size > 0;
      slot = table.slots.newer(slot)
    ) {
      this.removed(table.key(slot), table.value(slot)!, 'clear')
      if (++count % STRIDE === 0) yield
    }
    table.free()
  }

  #send(session: Session, key: Key, change: () => Change): void {
    if (session.peer.remote && !canLeave(key)) return
    if (!session.peer.hasRoom()) return void this.#all.get(session)!.missed++
    this.reportMissed(session)
    session.peer.notify(change())
  }
}
