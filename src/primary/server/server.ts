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
import { type Claim, claim, discard, isAlive, publish, stand } from './election.js'
import { lock } from './lock.js'
import { type Detached, type Relay, relay } from './relay.js'

/** How often to check that the socket's files still exist. Cleaners of temp directories remove them. */
const CHECK_MS = 250
/** How often to tell clients that a hand-over goes on. Each such notice lasts for `MAX_PAUSE_MS`. */
const FROZEN_NOTICE_MS = 10_000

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
  /** Set while the server is frozen. */
  #frozenNotices: NodeJS.Timeout | undefined
  #detached: Detached[] = []
  #relays: Relay[] = []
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
  listen(prepare?: () => void): Promise<boolean> {
    return this.#open(async (accept) => {
      this.#lock = await lock(this.address)
      this.#claim = this.#lock && (await claim(this.address, accept))
      // Only a daemon needs this. A cluster primary never gets the clients of an earlier owner.
      if (this.#claim && this.#owner.name !== undefined) await destroyChangeLogs(this.address)
    }, prepare)
  }

  /**
   * Takes the address from its living owner. `awaitCommit` must resolve once that owner has published
   * the claim, and has stopped serving.
   */
  async succeed(awaitCommit: (claimFile: string) => Promise<void>): Promise<void> {
    await this.#open(async (accept) => {
      const { file } = (this.#claim = await stand(this.address, accept))
      await awaitCommit(file)
    })
    void this.#repair()
  }

  async #open(
    acquire: (accept: (stream: Duplex) => void) => Promise<void>,
    prepare?: () => void,
  ): Promise<boolean> {
    const early: Duplex[] = []
    let accept = (stream: Duplex): void => void early.push(stream.on('error', () => {}))
    try {
      await acquire((stream) => accept(stream))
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
    if (this.#frozenNotices) connection.freeze()
  }

  /** Stops handling requests, for a hand-over. Clients wait, and go on reading the shared memory. */
  freeze(): void {
    const notify = (): void => this.#connections.forEach((each) => each.announcePause(true))
    this.#frozenNotices = setInterval(notify, FROZEN_NOTICE_MS).unref()
    for (const connection of this.#connections) connection.freeze()
  }

  thaw(): void {
    clearInterval(this.#frozenNotices)
    this.#frozenNotices = undefined
    for (const connection of this.#connections) connection.thaw()
  }

  /**
   * Gives the address to a successor, and stops being an owner. If this throws, nothing has changed.
   * The successor must not serve before it has returned.
   */
  yieldTo(claimFile: string): void {
    if (this.#closed) throw new Error('this daemon has stopped')
    publish(this.address, claimFile)
    this.#owner.memory.retire()
    const detached = [...this.#connections].flatMap((connection) => connection.detach() ?? [])
    this.close()
    this.#detached = detached
  }

  /** After `yieldTo`, starts to relay the clients' connections. Resolves when that needs the stores no more. */
  async startRelays(): Promise<void> {
    this.#relays = await Promise.all(this.#detached.map((client) => relay(client, this.address)))
  }

  /** Resolves when the last relayed connection has closed. */
  async relay(): Promise<void> {
    for (const { ended } of this.#relays) await ended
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
    clearInterval(this.#frozenNotices)
    for (const { stream } of this.#detached) stream.destroy()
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
    if (this.#repairing || this.#frozenNotices || (this.#lock && this.#claim?.isIntact())) return
    this.#repairing = true
    try {
      // A successor starts without the lock, and a candidate that is about to lose may hold it briefly.
      this.#lock ??= await lock(this.address)
      if (!this.#claim?.isIntact() && !this.#closed) {
        debug('the socket has been removed; making it again')
        this.#claim?.release()
        this.#claim = undefined
        this.#claim = await claim(this.address, (socket) => this.accept(socket))
      }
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
