import { isSendableKey, type Key } from '../../common/keys.js'
import {
  type Change,
  type Insertion,
  type Removal,
  type Topic,
  topicOf,
} from '../../protocol/messages.js'
import type { Stored } from '../../protocol/entry.js'
import { type Peer, tryToEncodeFor } from '../peer.js'
import type { Store, StoreListener } from '../store/store.js'

interface Subscription {
  topics: Set<Topic>
  /** Changes that were dropped because the client was not reading. */
  missed: number
}

/** The clients that listen for a namespace's changes. While there are none, the store has no listener. */
export class Subscribers implements StoreListener {
  readonly #store: Store
  readonly #all = new Map<Peer, Subscription>()

  constructor(store: Store) {
    this.#store = store
  }

  set(peer: Peer, topics: Topic[]): void {
    const missed = this.#all.get(peer)?.missed ?? 0
    if (topics.length === 0) this.#all.delete(peer)
    else this.#all.set(peer, { topics: new Set(topics), missed })
    this.#store.listener = this.#all.size > 0 ? this : undefined
  }

  topicsOf(peer: Peer): Topic[] {
    return [...(this.#all.get(peer)?.topics ?? [])]
  }

  release(peer: Peer): void {
    this.set(peer, [])
  }

  written(key: Key, value: Stored, outcome: Insertion, disposed: Stored | undefined): void {
    for (const [peer, { topics }] of this.#all) {
      const now = topics.has('set') ? value : undefined
      const old = topics.has('dispose') ? disposed : undefined
      if (now === undefined && old === undefined) continue
      this.#send(peer, key, () => [
        'set',
        key,
        tryToEncodeFor(peer, now),
        outcome,
        tryToEncodeFor(peer, old),
      ])
    }
  }

  removed(key: Key, value: Stored, reason: Removal): void {
    const topic = topicOf(reason)
    for (const [peer, { topics }] of this.#all) {
      if (!topics.has(topic) && !topics.has('dispose')) continue
      this.#send(peer, key, () => ['remove', key, tryToEncodeFor(peer, value), reason])
    }
  }

  /** Announces a `clear`, and returns whether anyone wants to be sent each of the entries. */
  announceClear(): boolean {
    let disposes = false
    for (const [peer, { topics }] of this.#all) {
      if (topics.has('clear')) this.#send(peer, '', () => ['clear'])
      disposes ||= topics.has('dispose')
    }
    return disposes
  }

  /** Tells a client that has caught up how many changes it missed while it was behind. */
  reportMissed(peer: Peer): void {
    const subscription = this.#all.get(peer)
    if (!subscription?.missed) return
    peer.notify(['missed', subscription.missed])
    subscription.missed = 0
  }

  #send(peer: Peer, key: Key, change: () => Change): void {
    if (peer.remote && !isSendableKey(key)) return
    if (!peer.hasRoom()) return void this.#all.get(peer)!.missed++
    this.reportMissed(peer)
    peer.notify(change())
  }
}
