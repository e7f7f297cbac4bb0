/**
 * Who is loading which key of a namespace, and who waits for them.
 *
 * A lease is the right to store a loaded value. Any write to the key cancels it. Otherwise: A reads
 * the database, B updates the database and deletes k, A stores what it read, and k is stale for good.
 */
import { CacheError } from '../../common/errors.js'
import { hasPrefix, type Key } from '../../common/keys.js'
import { MAX_PENDING_CALLS, MAX_TIMER } from '../../common/limits.js'
import type { LeaseNews, LoadError, WriteOutcome, WriteParams } from '../../protocol/messages.js'
import type { Stored } from '../../protocol/values/entry.js'
import { encodeFor, type Peer } from '../peer.js'
import type { ChangeHook, Store } from '../store/store.js'

/** A leader that is running ends its own lease on time. This is for one that is blocked or stopped. */
const GRACE_MS = 50
/** Past this many, a lease stops listing the tags deleted under it, and takes it that all were. */
const MAX_DELETED_TAGS = 1024

/** One `fetch` call. Its client knows it by the fetchId. */
export interface LeaseRequest {
  readonly peer: Peer
  readonly fetchId: number
  readonly key: Key
  readonly timeout: number
  tags: readonly string[] | undefined
}

interface Lease {
  leader: LeaseRequest
  readonly waiters: Set<LeaseRequest>
  /** A loader may name its tags only when it ends. */
  readonly deletedTags: Set<string>
  timer?: NodeJS.Timeout
}

export class Leases implements ChangeHook {
  readonly #store: Store
  readonly #byKey = new Map<Key, Lease>()
  /** Each client's fetches that lead or wait, by their ids. */
  readonly #byPeer = new Map<Peer, Map<number, LeaseRequest>>()
  /** A lease's own write is under way, which must not cancel that lease. */
  #isOwnWrite = false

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

  /** The request leads if nobody else does, and otherwise waits. */
  join(request: LeaseRequest): void {
    const requests = this.#byPeer.get(request.peer) ?? new Map<number, LeaseRequest>()
    if (requests.size >= MAX_PENDING_CALLS || requests.has(request.fetchId)) {
      const message = `This process has ${requests.size} loads pending. Await some before starting more.`
      throw new CacheError('ERR_CACHE_OVERLOADED', message)
    }
    this.#byPeer.set(request.peer, requests.set(request.fetchId, request))
    const current = this.#byKey.get(request.key)
    if (current) return void current.waiters.add(request)
    const lease: Lease = { leader: request, waiters: new Set(), deletedTags: new Set() }
    this.#byKey.set(request.key, lease)
    this.#startClock(lease)
  }

  /** Stores the value and hands it to the waiters. Undefined if the lease is no longer this one's. */
  fulfil(
    request: LeaseRequest | undefined,
    value: Stored | undefined,
    params: WriteParams | undefined,
  ): WriteOutcome | undefined {
    const lease = request && this.#byKey.get(request.key)
    if (!lease || lease.leader !== request) return undefined
    const { deletedTags } = lease
    if (params?.tags?.some((tag) => deletedTags.has(tag) || deletedTags.size > MAX_DELETED_TAGS)) {
      // Some of the waiters may have come after the deletion.
      this.#end(lease, () => ['retry'])
      return undefined
    }
    const outcome =
      value === undefined
        ? undefined
        : this.#write(() => this.#store.set(request.key, value, params))
    this.#end(lease, (peer) => {
      try {
        return peer.hasRoom() ? ['loaded', encodeFor(peer, value)] : ['retry']
      } catch {
        return ['retry']
      }
    })
    return outcome
  }

  /** With an error, a leader's waiters fail too. Without, the next of them takes over. */
  leave(request: LeaseRequest | undefined, error?: LoadError, dropValue = false): void {
    if (!request) return
    const lease = this.#byKey.get(request.key)!
    this.#forget(request)
    if (lease.leader !== request) return void lease.waiters.delete(request)

    if (dropValue) this.#write(() => this.#store.delete(request.key, 'fetch'))
    const [next] = lease.waiters
    if (error || !next) {
      const { peer: own, fetchId } = request
      return this.#end(lease, (peer) => ['failed', error!, peer === own ? fetchId : undefined])
    }
    lease.waiters.delete(next)
    lease.leader = next
    lease.deletedTags.clear()
    this.#startClock(lease)
    notify(next, ['granted'])
  }

  /** For a client that has gone. Its waiters leave first, so that none of them is made leader. */
  release(peer: Peer): void {
    for (const request of [...(this.#byPeer.get(peer)?.values() ?? [])].reverse())
      this.leave(request)
    this.#byPeer.delete(peer)
  }

  beforeKeyChange(key: Key, by: 'replaced' | 'deleted'): void {
    const lease = this.#byKey.size > 0 ? this.#byKey.get(key) : undefined
    if (!lease || this.#isOwnWrite) return
    notify(lease.leader, ['cancelled', by])
    this.#end(lease, () => ['cancelled', by])
  }

  beforePrefixDeletion(prefix: string | undefined): void {
    for (const key of this.#byKey.keys()) {
      if (prefix === undefined || hasPrefix(key, prefix)) this.beforeKeyChange(key, 'deleted')
    }
  }

  /** A load that refreshes an entry with the tag is cancelled too. */
  beforeTagDeletion(tag: string): void {
    const { table } = this.#store
    for (const [key, { leader, deletedTags }] of this.#byKey) {
      const tagged = leader.tags?.includes(tag) || table.tags?.of(table.find(key))?.includes(tag)
      if (tagged) this.beforeKeyChange(key, 'deleted')
      else if (deletedTags.size <= MAX_DELETED_TAGS) deletedTags.add(tag)
    }
  }

  #write<T>(write: () => T): T {
    this.#isOwnWrite = true
    try {
      return write()
    } finally {
      this.#isOwnWrite = false
    }
  }

  #forget({ peer, fetchId }: LeaseRequest): void {
    this.#byPeer.get(peer)?.delete(fetchId)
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

  /** One notice for each client, however many of its calls wait. */
  #end({ leader, waiters, timer }: Lease, newsFor: (peer: Peer) => LeaseNews): void {
    clearTimeout(timer)
    this.#byKey.delete(leader.key)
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
