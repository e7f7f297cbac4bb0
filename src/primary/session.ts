import { type Stored, toEncoded } from '../protocol/entry.js'
import { CacheError } from '../protocol/errors.js'
import type { KeyHold } from '../protocol/holds.js'
import { MAX_CURSORS } from '../protocol/limits.js'
import type { ClientOverview, Notice, Page, ScanRules } from '../protocol/messages.js'
import type { StampedSettings } from '../protocol/settings.js'
import { release } from './held-writes.js'
import type { Claimant } from './leases.js'
import type { Namespace } from './namespace.js'
import { Cursor } from './store/cursor.js'
import type { Store } from './store/store.js'

/** The client end of a session. */
export interface Peer {
  /** In another process or thread, where held values and object keys cannot go. */
  readonly remote: boolean
  notify(notice: Notice): void
  /** False while the client is so far behind that no more values should be queued for it. */
  hasRoom(): boolean
  /** The remote client's row in the owner's overview. */
  readonly overview?: ClientOverview
}

/** One client's use of one namespace, and all that must be let go when the client leaves. */
export class Session {
  readonly store: Store
  /** The client's fetches that lead or wait on a lease, by ticket. */
  readonly claims = new Map<number, Claimant>()
  readonly holds = new Map<number, KeyHold>()
  /** The settings to bring back if the session is used again after a `destroy`. */
  dormant: StampedSettings | undefined

  readonly #cursors = new Map<number, Cursor>()
  #settingsDue = false

  constructor(
    readonly namespace: Namespace,
    readonly peer: Peer,
  ) {
    this.store = namespace.store
    namespace.sessions.add(this)
  }

  /** Called before each operation on the namespace. */
  enter(): void {
    const { namespace, dormant } = this
    namespace.exists = true
    namespace.operations++
    if (dormant === undefined) return
    this.dormant = undefined
    void namespace.restore(dormant)
    this.sendSettings()
  }

  /** A dormant session's client keeps the settings that it has, in case the owner is replaced. */
  sendSettings(): void {
    this.#settingsDue = !this.peer.hasRoom()
    if (this.#settingsDue || this.dormant) return
    this.peer.notify(['settings', this.namespace.stamped, this.store.location])
  }

  /** For when a client that had fallen behind has read all that was sent. */
  catchUp(): void {
    if (this.#settingsDue) this.sendSettings()
    this.namespace.subscribers.reportMissed(this)
  }

  /** A value in the form that this client can take. */
  present<T extends Stored | undefined>(value: T): T {
    return typeof value === 'object' && this.peer.remote ? (toEncoded(value) as T) : value
  }

  /** For a value that is only being reported: one that cannot leave must not fail the write. */
  presentIfAble(value: Stored | undefined): Stored | undefined {
    try {
      return this.present(value)
    } catch {
      return undefined
    }
  }

  /** Counts reads that the client answered itself. Those from before a `destroy` went with it. */
  countReads(reads: number, hits: number, misses: number): void {
    if (this.dormant) return
    this.namespace.operations += reads
    this.store.counts.hits += hits
    this.store.counts.misses += misses
  }

  scan(id: number, rules: ScanRules | undefined): Page {
    if (rules) {
      // A client may drop an iterator without a word, so the oldest cursor makes way.
      if (this.#cursors.size >= MAX_CURSORS) this.endScan(this.#cursors.keys().next().value!)
      this.endScan(id)
      this.#cursors.set(id, new Cursor(this.store, rules))
    }
    const cursor = this.#cursors.get(id)
    if (!cursor) {
      const message = `The listing was lost: the owner restarted, or this process opened ${MAX_CURSORS} more.`
      throw new CacheError('ERR_CACHE_UNAVAILABLE', message)
    }
    let page: Page | undefined
    try {
      return (page = cursor.next(this.peer.remote, (value) => this.present(value)))
    } finally {
      if (!page || page.done) this.endScan(id)
    }
  }

  endScan(id: number): void {
    this.#cursors.get(id)?.close()
    this.#cursors.delete(id)
  }

  close(): void {
    for (const id of this.#cursors.keys()) this.endScan(id)
    this.namespace.subscribers.set(this, [])
    this.namespace.leases.release(this)
    for (const ticket of this.holds.keys()) release(this, ticket)
    this.namespace.sessions.delete(this)
    this.namespace.owner.forgetIfUnused(this.namespace)
  }
}
