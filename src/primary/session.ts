import { CacheError } from '../common/errors.js'
import type { Key } from '../common/keys.js'
import { MAX_CURSORS, MAX_PENDING_BYTES } from '../common/limits.js'
import type { Page, ScanParams } from '../protocol/messages.js'
import type { StampedSettings } from '../protocol/settings.js'
import type { Member, Namespace } from './namespace.js'
import { encodeFor, type Peer } from './peer.js'
import { Cursor } from './store/cursor.js'
import type { Store } from './store/store.js'
import { KeyWalk, OrderWalk, type Walk } from './store/walks.js'

/** A listing that has not asked for a page for this long gives way to a new one that has no room. */
const IDLE_MS = 10_000

/** One client's use of one namespace. Every handler gets the session that its request came on. */
export class Session implements Member {
  readonly store: Store
  settingsBeforeDestroy: StampedSettings | undefined

  readonly #cursors = new Map<number, Cursor>()
  #settingsDue = false

  constructor(
    readonly namespace: Namespace,
    readonly peer: Peer,
  ) {
    this.store = namespace.store
    namespace.members.add(this)
  }

  /** Called before each operation on the namespace. After a `destroy`, this brings the namespace back. */
  enter(): void {
    const { namespace, settingsBeforeDestroy } = this
    namespace.exists = true
    namespace.operations++
    if (settingsBeforeDestroy === undefined) return
    this.settingsBeforeDestroy = undefined
    void namespace.restore(settingsBeforeDestroy)
    this.sendSettings()
  }

  /**
   * Sends the client the settings and the store's location. Nothing is sent after a `destroy`, so that
   * the client keeps its copy of the settings in case the owner is replaced.
   */
  sendSettings(): void {
    this.#settingsDue = !this.peer.hasRoom()
    if (this.#settingsDue || this.settingsBeforeDestroy) return
    this.peer.notify(['settings', this.namespace.stamped, this.store.location])
  }

  /** Called when a client that had fallen behind has read all that was sent. */
  catchUp(): void {
    if (this.#settingsDue) this.sendSettings()
    this.namespace.subscribers.reportMissed(this.peer)
  }

  /**
   * Counts the client's near reads. Reads from before a `destroy` are dropped, as the other counts were.
   */
  countReads(reads: number, hits: number, misses: number): void {
    if (this.settingsBeforeDestroy) return
    this.namespace.operations += reads
    this.store.counts.hits += hits
    this.store.counts.misses += misses
  }

  scan(id: number, params: ScanParams | undefined): Page {
    if (params) {
      this.#makeRoomForCursor()
      this.#openCursor(id, params, new OrderWalk(this.store, !!params.oldestFirst))
    }
    const cursor = this.#cursors.get(id)
    if (!cursor) {
      const message =
        'The listing was lost: the owner restarted, or this process opened too many more.'
      throw new CacheError('ERR_CACHE_UNAVAILABLE', message)
    }
    let page: Page | undefined
    try {
      return (page = cursor.next(this.peer.remote, (value) => encodeFor(this.peer, value)))
    } finally {
      if (!page || page.done) this.endScan(id)
    }
  }

  endScan(id: number): void {
    this.#cursors.get(id)?.walk.close()
    this.#cursors.delete(id)
  }

  /** Gives up the open listings, which then outlive the session, to be resumed in a successor. */
  takeCursors(): Array<[id: number, cursor: Cursor]> {
    const cursors = [...this.#cursors]
    this.#cursors.clear()
    return cursors
  }

  resumeScan(id: number, params: ScanParams, keys: Key[]): void {
    const open = this.#cursors.get(id)?.walk
    const walk = open instanceof KeyWalk ? open : new KeyWalk(this.store)
    walk.append(keys)
    if (walk !== open) this.#openCursor(id, params, walk)
  }

  #makeRoomForCursor(): void {
    let bytes = 0
    for (const { walk } of this.#cursors.values()) bytes += walk.bytes
    for (const [id, { walk, usedAt }] of this.#cursors) {
      if (bytes < MAX_PENDING_BYTES || performance.now() - usedAt < IDLE_MS) continue
      bytes -= walk.bytes
      this.endScan(id)
    }
    if (bytes < MAX_PENDING_BYTES) return
    const message = `This process's open listings take ${bytes} bytes in the owner. Finish some before starting more.`
    throw new CacheError('ERR_CACHE_OVERLOADED', message)
  }

  #openCursor(id: number, params: ScanParams, walk: Walk): void {
    // A client may abandon an iterator without closing it, so at the limit the oldest cursor is closed.
    if (this.#cursors.size >= MAX_CURSORS) this.endScan(this.#cursors.keys().next().value!)
    this.endScan(id)
    this.#cursors.set(id, new Cursor(this.store, params, walk))
  }

  close(mayReturn = false): void {
    for (const id of this.#cursors.keys()) this.endScan(id)
    this.namespace.leave(this, mayReturn)
  }
}
