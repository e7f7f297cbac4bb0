import type { Key } from '../../protocol/entry.js'
import type { CacheError } from '../../protocol/errors.js'
import type { LeaseNews } from '../../protocol/messages.js'
import type { Effect } from '../../protocol/operations.js'
import type { Client } from '../client.js'
import type { Flight } from './flight.js'

/** A channel's fetches that missed, and have yet to end. */
export class Flights {
  readonly byTicket = new Map<number, Flight>()
  /** The loads running in this process, which a fetch joins if the owner cannot be asked. */
  readonly loading = new Map<Key, Flight>()

  hear(tickets: number[], news: LeaseNews): void {
    for (const ticket of tickets) this.byTicket.get(ticket)?.hear(news)
  }

  /** With or without an owner, a fetch must not join a load that began before this process's write. */
  before(effect: Effect, subject: unknown): void {
    if (this.loading.size === 0) return
    if (effect === 'write-key') this.loading.delete(subject as Key)
    else if (effect === 'write-keys') for (const key of subject as Key[]) this.loading.delete(key)
    else if (effect === 'write') this.loading.clear()
  }

  ownerLost(error: CacheError): void {
    for (const flight of [...this.byTicket.values()]) flight.ownerLost(error)
  }

  /** Latest first, so that none is handed the load of one that has just gone. */
  close(client: Client): void {
    const own = [...this.byTicket.values()].filter((flight) => flight.client === client)
    for (const flight of own.reverse()) flight.close()
  }
}
