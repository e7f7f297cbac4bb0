/**
 * All that the owner does for layered caches: their holds on a namespace's keys, and the writes that
 * depend on a hold. common/holds.ts explains a hold.
 *
 * A layered write goes to a slower layer first, and to this store afterwards. The slower layer may give
 * it a version, which orders it among other writes of the key. The owner only compares versions.
 */
import { randomBytes } from 'node:crypto'
import { CacheError } from '../../common/errors.js'
import { type HoldMode, Holds, isPresence, type KeyHold } from '../../common/holds.js'
import { hasPrefix, isSendableKey, type Key } from '../../common/keys.js'
import { MAX_PENDING_CALLS } from '../../common/limits.js'
import { renewed } from '../../common/renewed.js'
import { type Condition, Written } from '../../protocol/holds.js'
import type { WriteOutcome, WriteParams } from '../../protocol/messages.js'
import type { Stored } from '../../protocol/entry.js'
import type { Peer } from '../peer.js'
import type { ChangeHook, Store } from '../store/store.js'
import { charge, refund } from './quota.js'
import { type Impact, RecentChanges } from './recent-changes.js'

/**
 * The versions of overlapping writes differ by less than this. A larger gap is not trusted as an order.
 */
const MAX_VERSION_GAP = 100_000

/** A hold, with what its client has been charged for it. */
type ChargedHold = KeyHold & { bytes: number }

export class LayerHolds implements ChangeHook {
  readonly #store: Store
  readonly #holds = new Holds()
  /** Each client's holds, by their ids. */
  readonly #byPeer = new Map<Peer, Map<number, ChargedHold>>()
  readonly #presences = new WeakSet<KeyHold>()
  #storeId: string | undefined
  #generations = 0
  /** It exists from the first hold on, so that a store without layers does not pay for it. */
  #recent: RecentChanges | undefined
  /** While a write that spares the `write` holds is being stored: its version. */
  #sparingVersion: number | undefined

  constructor(store: Store) {
    this.#store = store
    store.hooks.push(this)
  }

  /**
   * An id that differs from that of every other store, on any machine, and that changes when a layered
   * write may have been lost. While it stays the same, every write that was given this generation has
   * either been applied here or still has its hold, which may be waiting in its client's socket.
   */
  get generation(): string {
    return `${(this.#storeId ??= randomBytes(8).toString('hex'))}.${this.#generations}`
  }

  find(peer: Peer, holdId: number): ChargedHold | undefined {
    return this.#byPeer.get(peer)?.get(holdId)
  }

  /** Returns, for each key, whether no other hold had it locked. */
  take(peer: Peer, holdId: number, keys: Key[], mode: HoldMode, lockMs: number): boolean[] {
    const own = renewed(this.#byPeer.get(peer) ?? new Map<number, ChargedHold>())
    if (own.size >= MAX_PENDING_CALLS || own.has(holdId)) {
      const message = `This process has ${own.size} layered calls pending. Await some before starting more.`
      throw new CacheError('ERR_CACHE_OVERLOADED', message)
    }
    const bytes = keys.length > 0 ? charge(peer, keys) : 0
    if (!this.#recent) this.#store.publishChangeCount((this.#recent = new RecentChanges()).count)
    if (mode === 'steal') for (const key of keys) this.#note(key, 'key')
    const [hold, wasFree] = this.#holds.take(keys, mode, lockMs)
    if (isPresence(mode, lockMs)) this.#presences.add(hold)
    if (keys.length > 0) this.#byPeer.set(peer, own.set(holdId, Object.assign(hold, { bytes })))
    return wasFree
  }

  /**
   * Takes a `write` hold as if at the moment when the store's change count was `changes`. `generation`
   * tells whose count that is, because a hand-over may have passed the request on to another store.
   */
  takeSince(peer: Peer, holdId: number, keys: Key[], generation: string, changes: number): void {
    try {
      this.take(peer, holdId, keys, 'write', 0)
    } catch (error) {
      // The client has not waited for this answer, and may have written the slower layer.
      this.#abandon(keys)
      throw error
    }
    const hold = this.find(peer, holdId)
    if (!hold) return
    const rivals = hold.unwrittenKeys!
    const replay = (key: Key, impact: Impact): void => {
      if (impact === 'prefix') {
        const deleted = keys.filter((own) => hasPrefix(own, key as string))
        this.#holds.release(hold, deleted)
      } else if (rivals.has(key)) {
        if (impact === 'key') this.#holds.release(hold, [key])
        else rivals.set(key, Math.max(rivals.get(key)!, impact))
      }
    }
    const isOurs = generation.startsWith(`${this.#storeId}.`)
    if (!isOurs || !this.#recent!.since(changes, replay)) this.#holds.release(hold)
  }

  /**
   * Releases the hold on `keys`, or ends the whole hold if no keys are given.
   *
   * If a `write` hold ends with a key unwritten, the key is deleted. The writer may have changed it in
   * the slower layer, and the machine's other processes rely on that writer to update this store. A new
   * generation also starts, because the write may still reach the slower layer later.
   */
  letGo(peer: Peer, holdId: number, keys?: Key[]): void {
    const hold = this.find(peer, holdId)
    if (hold) this.#holds.release(hold, keys)
    if (keys) return
    if (this.#byPeer.get(peer)?.delete(holdId)) refund(peer, hold!.bytes)
    if (hold?.unwrittenKeys?.size) this.#abandon(hold.unwrittenKeys.keys())
  }

  /** Ends all the holds of a client that has gone. */
  release(peer: Peer): void {
    for (const holdId of this.#byPeer.get(peer)?.keys() ?? []) this.letGo(peer, holdId)
    this.#byPeer.delete(peer)
  }

  /** Ends a client's holds before a hand-over, except for its presence holds. */
  releasePermits(peer: Peer): void {
    for (const [holdId, hold] of this.#byPeer.get(peer) ?? []) {
      if (!this.#presences.has(hold)) this.letGo(peer, holdId)
    }
  }

  /** The id of each of a client's presence holds, and the keys on which it is intact. */
  *presencesOf(peer: Peer): Generator<[holdId: number, keys: Key[]], void> {
    for (const [holdId, hold] of this.#byPeer.get(peer) ?? []) {
      if (this.#presences.has(hold)) yield [holdId, [...hold.keys]]
    }
  }

  /**
   * Writes each key as `condition` allows. A TTL counts from when the hold was taken, so that a delay on
   * the way here cannot make the entry outlive the one in the slower layer.
   */
  write(
    peer: Peer,
    holdId: number,
    condition: Condition,
    keys: Key[],
    values: Array<Stored | undefined>,
    params: Array<WriteParams | undefined>,
  ): Written[] {
    const hold = this.find(peer, holdId)
    const age = hold ? performance.now() - hold.since : 0
    // The literal has every field, because V8 is slow to add a field to the result of a spread.
    const aged = params.map(({ ttl, size, tags, noUpdateTTL, noDisposeOnSet, version } = {}) => ({
      ttl,
      age,
      size,
      tags,
      noUpdateTTL,
      noDisposeOnSet,
      version,
    }))
    const written = keys.map((key, i) =>
      this.#writeOne(hold, condition, key, values[i], aged[aged.length === 1 ? 0 : i] ?? { age }),
    )
    if (hold?.unwrittenKeys?.size === 0) this.letGo(peer, holdId)
    return written
  }

  beforeKeyChange(key: Key): void {
    this.#holds.break(key)
    this.#note(key, this.#sparingVersion ?? 'key')
  }

  beforePrefixDeletion(prefix: string | undefined): void {
    this.breakAll(prefix)
  }

  breakAll(prefix?: string): void {
    this.#holds.breakAll(prefix)
    this.#note(prefix, 'prefix')
  }

  /** Starts a new generation, for when a client's hold may stay unread for long, or for good. */
  doubtUnreadHolds(): void {
    this.#generations++
  }

  #note(key: Key | undefined, impact: Impact): void {
    // An object is never the key of a layered cache.
    if (!this.#recent || (key !== undefined && !isSendableKey(key))) return
    this.#recent.add(key, impact)
    this.#store.publishChangeCount(this.#recent.count)
  }

  #abandon(keys: Iterable<Key>): void {
    this.#generations++
    for (const key of keys) this.#store.delete(key)
  }

  #writeOne(
    hold: KeyHold | undefined,
    condition: Condition,
    key: Key,
    value: Stored | undefined,
    params: WriteParams,
  ): Written {
    const store = this.#store
    const { version } = params
    // Of two overlapping sets, the one with the later version stays. If their order is unclear, the key
    // is deleted.
    const rival = hold?.unwrittenKeys?.get(key) ?? 0
    const lead = (version ?? 0) - rival
    const inOrder = rival === 0 || (lead !== 0 && Math.abs(lead) < MAX_VERSION_GAP)
    const intact = condition === 'always' || (hold?.keys.has(key) && inOrder)
    // A write without a version was not confirmed by the slower layer. It may still arrive there after
    // any other write, so a new generation starts.
    if (hold?.unwrittenKeys?.delete(key) && version === undefined) this.#generations++
    if (!intact && condition === 'if-held') return Written.lost
    if (value === undefined || !intact) return store.delete(key) ? Written.deleted : Written.done
    if (lead < 0) return Written.done

    const set = (): WriteOutcome => store.set(key, value, params)
    const sparesWriters = condition === 'if-held' || version !== undefined
    const outcome = sparesWriters ? this.#sparingWriters(key, version ?? 0, set) : set()
    return outcome === 'miss' ? Written.refused : Written.done
  }

  #sparingWriters(key: Key, version: number, set: () => WriteOutcome): WriteOutcome {
    this.#sparingVersion = version
    try {
      return this.#holds.sparingWriters(key, version, set)
    } finally {
      this.#sparingVersion = undefined
    }
  }
}
