/**
 * Who is loading which key of a namespace, and who waits for them.
 *
 * A lease is the right to store a loaded value. Any write to the key cancels it. Otherwise: A reads
 * the database, B updates the database and deletes k, A stores what it read, and k is stale for good.
 */
import { hasPrefix, type Key, type Stored } from '../protocol/entry.js'
import { CacheError } from '../protocol/errors.js'
import { MAX_PENDING_CALLS, MAX_TIMER } from '../protocol/limits.js'
import type { LeaseNews, LoadError, WriteOutcome, WriteRules } from '../protocol/messages.js'
import type { Session } from './session.js'
import type { Store } from './store/store.js'

/** A leader that is running ends its own lease on time. This is for one that is blocked or stopped. */
const GRACE_MS = 50
/** Past this many, a lease stops listing the tags deleted under it, and takes it that all were. */
const MAX_DELETED_TAGS = 1024

/** One `fetch` call. Its client knows it by the ticket. */
export interface Claimant {
  readonly session: Session
  readonly ticket: number
  readonly key: Key
  readonly timeout: number
  tags: readonly string[] | undefined
}

interface Lease {
  leader: Claimant
  readonly waiters: Set<Claimant>
  /** A loader may name its tags only when it ends. */
  readonly deletedTags: Set<string>
  timer?: NodeJS.Timeout
}

export class Leases {
  readonly #store: Store
  readonly #byKey = new Map<Key, Lease>()

  constructor(store: Store) {
    this.#store = store
  }

  has(key: Key): boolean {
    return this.#byKey.size > 0 && this.#byKey.has(key)
  }

  /** The claimant leads if nobody else does, and otherwise waits. */
  join(claimant: Claimant): void {
    const { claims } = claimant.session
    if (claims.size >= MAX_PENDING_CALLS || claims.has(claimant.ticket)) {
      const message = `This process has ${claims.size} loads pending. Await some before starting more.`
      throw new CacheError('ERR_CACHE_OVERLOADED', message)
    }
    claims.set(claimant.ticket, claimant)
    const current = this.#byKey.get(claimant.key)
    if (current) return void current.waiters.add(claimant)
    const lease: Lease = { leader: claimant, waiters: new Set(), deletedTags: new Set() }
    this.#byKey.set(claimant.key, lease)
    this.#startClock(lease)
  }

  /** Stores the value and hands it to the waiters. Undefined if the lease is no longer this one's. */
  fulfil(
    claimant: Claimant | undefined,
    value: Stored | undefined,
    rules: WriteRules | undefined,
  ): WriteOutcome | undefined {
    const lease = claimant && this.#byKey.get(claimant.key)
    if (!lease || lease.leader !== claimant) return undefined
    const { deletedTags } = lease
    if (rules?.tags?.some((tag) => deletedTags.has(tag) || deletedTags.size > MAX_DELETED_TAGS)) {
      // Some of the waiters may have come after the deletion.
      this.#end(lease, () => ['retry'])
      return undefined
    }
    const outcome = value === undefined ? undefined : this.#store.set(claimant.key, value, rules)
    this.#end(lease, (session) => {
      try {
        return session.peer.hasRoom() ? ['loaded', session.present(value)] : ['retry']
      } catch {
        return ['retry']
      }
    })
    return outcome
  }

  /** With an error, a leader's waiters fail too. Without, the next of them takes over. */
  leave(claimant: Claimant | undefined, error?: LoadError, dropValue = false): void {
    if (!claimant) return
    const lease = this.#byKey.get(claimant.key)!
    claimant.session.claims.delete(claimant.ticket)
    if (lease.leader !== claimant) return void lease.waiters.delete(claimant)

    if (dropValue) this.#store.delete(claimant.key, 'fetch')
    const [next] = lease.waiters
    if (error || !next) {
      const { session: own, ticket } = claimant
      return this.#end(lease, (session) => ['failed', error!, session === own ? ticket : undefined])
    }
    lease.waiters.delete(next)
    lease.leader = next
    lease.deletedTags.clear()
    this.#startClock(lease)
    tell(next, ['granted'])
  }

  /** For a client that has gone. Its waiters leave first, so that none of them is made leader. */
  release(session: Session): void {
    for (const claimant of [...session.claims.values()].reverse()) this.leave(claimant)
  }

  cancel(key: Key, by: 'replaced' | 'deleted'): void {
    const lease = this.#byKey.size > 0 ? this.#byKey.get(key) : undefined
    if (!lease) return
    tell(lease.leader, ['cancelled', by])
    this.#end(lease, () => ['cancelled', by])
  }

  cancelAll(prefix?: string): void {
    for (const key of this.#byKey.keys()) {
      if (prefix === undefined || hasPrefix(key, prefix)) this.cancel(key, 'deleted')
    }
  }

  /** Must run before the tag's entries are deleted: a load that refreshes one is cancelled too. */
  cancelTag(tag: string): void {
    const { table } = this.#store
    for (const [key, { leader, deletedTags }] of this.#byKey) {
      const tagged = leader.tags?.includes(tag) || table.tags?.of(table.find(key))?.includes(tag)
      if (tagged) this.cancel(key, 'deleted')
      else if (deletedTags.size <= MAX_DELETED_TAGS) deletedTags.add(tag)
    }
  }

  #startClock(lease: Lease): void {
    const { leader } = lease
    clearTimeout(lease.timer)
    const revoke = (): void => {
      tell(leader, ['expired'])
      this.leave(leader)
    }
    lease.timer = setTimeout(revoke, Math.min(leader.timeout + GRACE_MS, MAX_TIMER)).unref()
  }

  /** One notice for each client, however many of its calls wait. */
  #end({ leader, waiters, timer }: Lease, newsFor: (session: Session) => LeaseNews): void {
    clearTimeout(timer)
    this.#byKey.delete(leader.key)
    leader.session.claims.delete(leader.ticket)
    const tickets = new Map<Session, number[]>()
    for (const { session, ticket } of waiters) {
      session.claims.delete(ticket)
      if (!tickets.get(session)?.push(ticket)) tickets.set(session, [ticket])
    }
    for (const [session, own] of tickets) session.peer.notify(['lease', own, newsFor(session)])
  }
}

function tell({ session, ticket }: Claimant, news: LeaseNews): void {
  session.peer.notify(['lease', [ticket], news])
}
