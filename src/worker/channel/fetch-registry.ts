import type { CacheError } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import type { LeaseNews } from '../../protocol/messages.js'
import type { Effect } from '../../protocol/operations.js'
import type { Caller } from '../caller.js'

/** What the registry, and the other fetches in it, need from a fetch. */
export interface RegisteredFetch {
  readonly client: Caller
  /** What its loader threw. Waiters in this process get that very object. */
  readonly error: unknown
  /** Fetches that wait for its load, because they could not ask the owner for a lease. */
  readonly followers: RegisteredFetch[]
  hear(news: LeaseNews): void
  ownerLost(error: CacheError): void
  /** Joins a load of the key in this process, or starts one. */
  goAlone(): void
  close(): void
}

/** A channel's fetches that missed, and have yet to end. */
export class FetchRegistry {
  readonly byId = new Map<number, RegisteredFetch>()
  /** The loads running in this process, which a fetch joins if the owner cannot be asked. */
  readonly loading = new Map<Key, RegisteredFetch>()

  hear(fetchIds: number[], news: LeaseNews): void {
    for (const fetchId of fetchIds) this.byId.get(fetchId)?.hear(news)
  }

  /** With or without an owner, a fetch must not join a load that began before this process's write. */
  before(effect: Effect, subject: unknown): void {
    if (this.loading.size === 0) return
    if (effect === 'write-key') this.loading.delete(subject as Key)
    else if (effect === 'write-keys') for (const key of subject as Key[]) this.loading.delete(key)
    else if (effect === 'write') this.loading.clear()
  }

  ownerLost(error: CacheError): void {
    for (const fetch of [...this.byId.values()]) fetch.ownerLost(error)
  }

  /** Latest first, so that none is handed the load of one that has just gone. */
  close(client: Caller): void {
    const own = [...this.byId.values()].filter((fetch) => fetch.client === client)
    for (const fetch of own.reverse()) fetch.close()
  }
}
