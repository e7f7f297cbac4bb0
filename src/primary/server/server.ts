import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import type { Duplex } from 'node:stream'
import { debug } from '../../common/debug.js'
import { messageOf } from '../../common/errors.js'
import { inPause, onPause } from '../../common/pauses.js'
import { clearInterval, setInterval } from '../../common/timers.js'
import { type Address, WINDOWS } from '../../protocol/transport/address.js'
import { markPause } from '../../protocol/transport/pause-marker.js'
import { destroyChangeLogs } from '../operations/legacy.js'
import type { Owner } from '../owner.js'
import { Connection, type ConnectionEvents } from './connection.js'
import { type Claim, claim, discard, isAlive, lock } from './election.js'

/** How often to check that the socket's files still exist. Cleaners of temp directories remove them. */
const CHECK_MS = 250

export interface ServerEvents extends ConnectionEvents {
  /** The socket was removed, and another owner took the address before it was made again. */
  displaced?(): void
}

/** Lets other processes reach an owner. Nothing here keeps the process alive. */
export class Server {
  readonly #owner: Owner
  readonly #events: ServerEvents
  readonly #connections = new Set<Connection>()
  #lock: Pick<Claim, 'release'> | undefined
  #claim: Claim | undefined
  #check: NodeJS.Timeout | undefined
  #stopAnnouncing: (() => void) | undefined
  #repairing = false
  #closed = false

  constructor(
    owner: Owner,
    readonly address: Address,
    events: ServerEvents = {},
  ) {
    this.#owner = owner
    this.#events = events
  }

  /**
   * Resolves to false if the address has a living owner. `prepare` runs once the address is ours,
   * and clients wait until it has ended.
   */
  async listen(prepare?: () => void): Promise<boolean> {
    const early: Duplex[] = []
    let accept = (stream: Duplex): void => void early.push(stream.on('error', () => {}))
    try {
      this.#lock = await lock(this.address)
      this.#claim = this.#lock && (await claim(this.address, (socket) => accept(socket)))
      // Only a daemon needs this. A cluster primary never gets the clients of an earlier owner.
      if (this.#claim && this.#owner.name !== undefined) await destroyChangeLogs(this.address)
      if (!this.#claim || this.#closed) return false
      this.#announcePauses()
      inPause(() => {
        this.#owner.memory.share()
        prepare?.()
      })
      accept = (stream) => this.accept(stream)
      for (const stream of early.splice(0)) accept(stream)
      this.#check = setInterval(() => void this.#repair(), CHECK_MS).unref()
    } finally {
      for (const stream of early) stream.destroy()
      if (!this.#check) this.#release()
    }
    debug('listening in %s as %s', this.address.directory, this.address.id)
    removeDeadPrimaries(this.address).catch((error) => debug('tidying: %s', messageOf(error)))
    return true
  }

  accept(stream: Duplex): void {
    if (this.#closed || stream.destroyed) return void stream.destroy()
    // A server without a socket still has the clients on the cluster channel.
    this.#announcePauses()
    const closed = (): void => void this.#connections.delete(connection)
    const connection = new Connection(this.#owner, stream, { ...this.#events, closed })
    this.#connections.add(connection)
  }

  #announcePauses(): void {
    this.#stopAnnouncing ??= onPause((isPaused) => {
      if (this.#claim) markPause(this.address, isPaused)
      for (const connection of this.#connections) connection.announcePause(isPaused)
    })
  }

  /**
   * Synchronous, so that it can run at exit. `last` runs when no client can change anything any
   * more, and before a successor can start.
   */
  close(last?: () => unknown): void {
    this.#closed = true
    this.#stopAnnouncing?.()
    clearInterval(this.#check)
    for (const connection of this.#connections) connection.close()
    try {
      last?.()
    } finally {
      this.#release()
    }
  }

  #release(): void {
    // Release the lock first, because a process that sees the socket gone assumes that the name is free.
    this.#lock?.release()
    this.#claim?.release()
    this.#claim = this.#lock = undefined
  }

  async #repair(): Promise<void> {
    if (this.#repairing || this.#claim?.isIntact()) return
    this.#repairing = true
    debug('the socket has been removed; making it again')
    try {
      this.#claim?.release()
      this.#claim = undefined
      this.#claim = await claim(this.address, (socket) => this.accept(socket))
      if (this.#closed) this.#release()
      else if (!this.#claim) this.#events.displaced?.()
    } catch (error) {
      // Clients that are connected carry on, and the next check tries again.
      debug('%s', messageOf(error))
    } finally {
      this.#repairing = false
    }
  }
}

/**
 * Removes the files of cluster primaries that were killed. Their addresses contain their pids, so no
 * successor takes those files over.
 */
async function removeDeadPrimaries({ directory, id }: Address): Promise<void> {
  if (WINDOWS) return
  const files = readdirSync(directory)
  for (const file of files) {
    const other = /^(p-[^.]+)\..*\.claim$/.exec(file)?.[1]
    if (!other || other === id || (await isAlive(join(directory, file)))) continue
    const living = await isAlive(join(directory, `${other}.sock`))
    const dead = living ? [file] : files.filter((name) => name.startsWith(`${other}.`))
    for (const name of dead) discard(join(directory, name))
  }
}
