import type { CacheError } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import type { Load } from '../../common/loads.js'
import type { LeaseNews } from '../../protocol/messages.js'
import type { Effect } from '../../protocol/operations.js'
import type { Caller } from '../caller.js'

/** What the registry, and the other fetches in it, need from a fetch. */
export interface RegisteredFetch {
  readonly client: Caller
  /** What this fetch's loader threw. Waiters in this process get that same object. */
  readonly error: unknown
  /** The fetches that wait for this one's load, because they could not ask the owner for a lease. */
  readonly followers: RegisteredFetch[]
  /** This fetch's own load, once it has begun one. */
  readonly load: Load | undefined
  /** Takes the owner's news of the lease. */
  hear(news: LeaseNews): void
  /** Takes the outcome of the load that this fetch follows, unless it began too early for this fetch. */
  follow(news: LeaseNews, loadBegan: number): void
  ownerLost(error: CacheError): void
  /** The lease has ended with its connection, but there is an owner to ask again. */
  ownerMoved(): void
  /** Joins a load of the key in this process, or starts one. */
  goAlone(): void
  close(): void
}

/** A channel's fetches that missed, and have yet to end. */
export class FetchRegistry {
  readonly byId = new Map<number, RegisteredFetch>()
  /** The loads running in this process, which a fetch joins if the owner cannot be asked. */
  readonly loading = new Map<Key, RegisteredFetch>()
  /** The fetches of this process that run a loader under a lease. */
  readonly leaders = new Map<Key, RegisteredFetch>()

  hear(fetchIds: number[], news: LeaseNews): void {
    for (const fetchId of fetchIds) this.byId.get(fetchId)?.hear(news)
  }

  /**
   * Called before each call is sent, with its first argument as `subject`. Forgets the loads of the
   * keys that the call writes, because a later fetch must not join a load that began before the
   * write.
   */
  before(effect: Effect, subject: unknown): void {
    if (this.loading.size === 0) return
    if (effect === 'write-key') this.loading.delete(subject as Key)
    else if (effect === 'write-keys') for (const key of subject as Key[]) this.loading.delete(key)
    else if (effect === 'write') this.loading.clear()
  }

  ownerLost(error: CacheError): void {
    for (const fetch of [...this.byId.values()]) fetch.ownerLost(error)
  }

  ownerMoved(): void {
    for (const fetch of [...this.byId.values()]) fetch.ownerMoved()
  }

  /**
   * Closes a client's fetches, latest first. Otherwise a closed leader would hand its load to a
   * follower that is about to be closed too.
   */
  close(client: Caller): void {
    const own = [...this.byId.values()].filter((fetch) => fetch.client === client)
    for (const fetch of own.reverse()) fetch.close()
  }
}
