/**
 * Who is loading which key of a namespace, and who waits for them.
 *
 * A lease is the right to store a loaded value. Any write to the key cancels it. Otherwise: A reads
 * the database, B updates the database and deletes k, A stores what it read, and k is stale for good.
 */
import { CacheError } from '../../common/errors.js'
import { hasPrefix, type Key } from '../../common/keys.js'
import { MAX_PENDING_CALLS, MAX_TIMER } from '../../common/limits.js'
import type { LeaseNews, LoadFailure, WriteOutcome, WriteParams } from '../../protocol/messages.js'
import type { Stored } from '../../protocol/entry.js'
import { encodeFor, type Peer } from '../peer.js'
import type { ChangeHook, Store } from '../store/store.js'
import { charge, refund } from './quota.js'

/**
 * How long after a leader's timeout the owner revokes its lease. A running leader ends its own lease on
 * time, so the owner's timer matters only for a leader that is blocked or stopped.
 */
const GRACE_MS = 50
/** A lease that has seen more tags deleted than this assumes that every tag was. */
const MAX_DELETED_TAGS = 1024

/** One `fetch` call. Its client identifies it by `fetchId`. */
export interface LeaseRequest {
  readonly peer: Peer
  readonly fetchId: number
  readonly key: Key
  readonly timeout: number
  tags: readonly string[] | undefined
  /** What its client has been charged for it. */
  bytes: number
}

interface Lease {
  leader: LeaseRequest
  readonly waiters: Set<LeaseRequest>
  /** The count of tag deletions when the leader began. */
  since: number
  timer?: NodeJS.Timeout
}

export class Leases implements ChangeHook {
  readonly #store: Store
  readonly #byKey = new Map<Key, Lease>()
  /** Each client's fetches that lead or wait, by their ids. */
  readonly #byPeer = new Map<Peer, Map<number, LeaseRequest>>()
  /** The lease whose own write is under way. That write must not cancel it. */
  #writing: Lease | undefined
  /**
   * The tags deleted during loads, oldest first, each with the count of tag deletions that it made. They
   * are kept because a loader may give its tags only at its end.
   */
  readonly #deletedTags = new Map<string, number>()
  #tagDeletions = 0
  /** The count of the latest tag deletion that has been dropped from that Map. */
  #forgotten = 0

  constructor(store: Store) {
    this.#store = store
    store.hooks.push(this)
  }

  find(peer: Peer, fetchId: number): LeaseRequest | undefined {
    return this.#byPeer.get(peer)?.get(fetchId)
  }

  has(key: Key): boolean {
    return this.#byKey.size > 0 && this.#byKey.has(key)
  }

  /** Makes the request the leader if the key has no lease, and otherwise a waiter. */
  join(request: LeaseRequest): void {
    const requests = this.#byPeer.get(request.peer) ?? new Map<number, LeaseRequest>()
    if (requests.size >= MAX_PENDING_CALLS || requests.has(request.fetchId)) {
      const message = `This process has ${requests.size} loads pending. Await some before starting more.`
      throw new CacheError('ERR_CACHE_OVERLOADED', message)
    }
    request.bytes = charge(request.peer, [request.key, ...(request.tags ?? [])])
    this.#byPeer.set(request.peer, requests.set(request.fetchId, request))
    const current = this.#byKey.get(request.key)
    if (current) return void current.waiters.add(request)
    const lease: Lease = { leader: request, waiters: new Set(), since: this.#tagDeletions }
    this.#byKey.set(request.key, lease)
    this.#startClock(lease)
  }

  /** If this throws for lack of room, a deletion of the new tags still stops the load's value at `fulfil`. */
  retag(request: LeaseRequest | undefined, tags: readonly string[]): void {
    if (!request) return
    const bytes = charge(request.peer, [request.key, ...tags])
    refund(request.peer, request.bytes)
    Object.assign(request, { tags, bytes })
  }

  /**
   * Stores the value and sends it to the waiters. Returns undefined if nothing was written, as when the
   * request no longer leads the lease.
   */
  fulfil(
    request: LeaseRequest | undefined,
    value: Stored | undefined,
    params: WriteParams | undefined,
  ): WriteOutcome | undefined {
    const lease = request && this.#byKey.get(request.key)
    if (!lease || lease.leader !== request) return undefined
    if (
      params?.tags?.some((tag) => (this.#deletedTags.get(tag) ?? this.#forgotten) > lease.since)
    ) {
      // One of the value's tags was deleted during the load. The waiters must retry, because some of
      // them may have joined after the deletion.
      this.#end(lease, () => ['retry'])
      return undefined
    }
    const outcome =
      value === undefined
        ? undefined
        : this.#write(lease, () => this.#store.set(request.key, value, params))
    this.#end(lease, (peer) => {
      try {
        return peer.hasRoom() ? ['loaded', encodeFor(peer, value)] : ['retry']
      } catch {
        return ['retry']
      }
    })
    return outcome
  }

  /**
   * Takes a request out of its lease. If the leader leaves with an error, its waiters fail too. If it
   * leaves without one, the first waiter becomes the leader.
   */
  leave(request: LeaseRequest | undefined, error?: LoadFailure, dropValue = false): void {
    if (!request) return
    const lease = this.#byKey.get(request.key)!
    this.#forget(request)
    if (lease.leader !== request) return void lease.waiters.delete(request)

    if (dropValue) this.#write(lease, () => this.#store.delete(request.key, 'fetch'))
    const [next] = lease.waiters
    if (error || !next) {
      const { peer: own, fetchId } = request
      return this.#end(lease, (peer) => ['failed', error!, peer === own ? fetchId : undefined])
    }
    lease.waiters.delete(next)
    lease.leader = next
    lease.since = this.#tagDeletions
    this.#startClock(lease)
    notify(next, ['granted'])
  }

  /**
   * Removes the requests of a client that has gone. They leave newest first, so that none of the
   * client's own waiters is made leader.
   */
  release(peer: Peer): void {
    for (const request of [...(this.#byPeer.get(peer)?.values() ?? [])].reverse())
      this.leave(request)
    this.#byPeer.delete(peer)
  }

  /**
   * Ends every lease before a hand-over. The waiters ask again. A leader finds that it has no lease, and
   * answers only its own caller.
   */
  endAll(): void {
    for (const lease of this.#byKey.values()) this.#end(lease, () => ['retry'])
  }

  beforeKeyChange(key: Key, by: 'replaced' | 'deleted'): void {
    const lease = this.#byKey.size > 0 ? this.#byKey.get(key) : undefined
    if (!lease || lease === this.#writing) return
    notify(lease.leader, ['cancelled', by])
    this.#end(lease, () => ['cancelled', by])
  }

  beforePrefixDeletion(prefix: string | undefined): void {
    for (const key of this.#byKey.keys()) {
      if (prefix === undefined || hasPrefix(key, prefix)) this.beforeKeyChange(key, 'deleted')
    }
  }

  /** Cancels each load that has the tag, and each load that refreshes an entry with the tag. */
  beforeTagDeletion(tag: string): void {
    const { table } = this.#store
    for (const [key, { leader }] of this.#byKey) {
      const tagged = leader.tags?.includes(tag) || table.tagsOf(table.find(key))?.includes(tag)
      if (tagged) this.beforeKeyChange(key, 'deleted')
    }
    if (this.#byKey.size === 0) return
    const deleted = this.#deletedTags
    deleted.delete(tag)
    if (deleted.set(tag, ++this.#tagDeletions).size <= MAX_DELETED_TAGS) return
    const [[oldest, count]] = deleted
    deleted.delete(oldest)
    this.#forgotten = count
  }

  #write<T>(lease: Lease, write: () => T): T {
    this.#writing = lease
    try {
      return write()
    } finally {
      this.#writing = undefined
    }
  }

  #forget({ peer, fetchId, bytes }: LeaseRequest): void {
    if (this.#byPeer.get(peer)?.delete(fetchId)) refund(peer, bytes)
  }

  #startClock(lease: Lease): void {
    const { leader } = lease
    clearTimeout(lease.timer)
    const revoke = (): void => {
      notify(leader, ['expired'])
      this.leave(leader)
    }
    lease.timer = setTimeout(revoke, Math.min(leader.timeout + GRACE_MS, MAX_TIMER)).unref()
  }

  /**
   * Ends the lease and notifies its waiters. Each client gets one notice, however many of its calls
   * wait.
   */
  #end({ leader, waiters, timer }: Lease, newsFor: (peer: Peer) => LeaseNews): void {
    clearTimeout(timer)
    this.#byKey.delete(leader.key)
    if (this.#byKey.size === 0 && this.#deletedTags.size > 0) this.#deletedTags.clear()
    this.#forget(leader)
    const fetchIds = new Map<Peer, number[]>()
    for (const waiter of waiters) {
      const { peer, fetchId } = waiter
      this.#forget(waiter)
      if (!fetchIds.get(peer)?.push(fetchId)) fetchIds.set(peer, [fetchId])
    }
    for (const [peer, own] of fetchIds) peer.notify(['lease', own, newsFor(peer)])
  }
}

function notify({ peer, fetchId }: LeaseRequest, news: LeaseNews): void {
  peer.notify(['lease', [fetchId], news])
}
