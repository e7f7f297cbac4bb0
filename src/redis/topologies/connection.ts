import { clearInterval, setImmediate, setInterval } from '../../common/timers.js'
import type { Dial, PlainClient } from '../clients/source.js'
import type { Caller } from './caller.js'

/** Silence is counted in ticks, so that a pause of this process is not taken for one of Redis. */
const TICK_MS = 1000
/**
 * A connection that leaves commands unanswered for this long is retired. TCP may take a quarter of an
 * hour to give up on a connection that a router has dropped.
 */
const SILENT_TICKS = 5
/** A retired connection waits this long for the replies that it is owed. */
const LAST_TICKS = 60
/**
 * The library is given more commands only while the unanswered ones are smaller than this. It cannot take
 * one back, and would keep them all for a server that has stopped reading.
 */
const WINDOW_BYTES = 4 * 2 ** 20
/** What a command costs in memory besides its arguments. */
const COMMAND_BYTES = 1024

type Start = (client: PlainClient) => Promise<unknown>

/** A command that waits for the handshake, or for room in the window. */
interface Queued {
  /** Undefined once the command has been sent or dropped. */
  send: (() => void) | undefined
  readonly reject: (error: unknown) => void
  next?: Queued
}

export const closedError = (): Error => new Error('The connection has been closed.')

/**
 * One socket to one server. Commands are sent in order, and at most once: when the socket is lost they
 * reject, and the connection is not used again. It does not keep the process alive.
 */
export class Connection {
  /** False once the connection takes no more commands. */
  isOpen = true
  /** True once the handshake is over. */
  isReady = false

  readonly #ready: Promise<PlainClient>
  readonly #onEnd: ((error: unknown) => void) | undefined
  readonly #ticker = setInterval(() => this.#tick(), TICK_MS).unref()
  /** The `reject` of each command that awaits its reply. Not every library rejects them at a close. */
  #pending = new Set<(error: unknown) => void>()
  #client: PlainClient | undefined
  #unansweredBytes = 0
  #first: Queued | undefined
  #last: Queued | undefined
  #silence = 0
  #isDestroyed = false

  /** `onEnd` is called once, when the connection stops taking commands. */
  constructor(dial: Dial, onEnd?: (error: unknown) => void) {
    this.#onEnd = onEnd
    this.#ready = this.#connect(dial)
    this.#ready.then(
      () => this.#flush(),
      (error) => this.destroy(error),
    )
  }

  /** Callers' commands are sent in order. With `isAsked`, ASKING goes right before the command. */
  send(args: string[], caller?: Caller, isAsked = false): Promise<unknown> {
    let bytes = COMMAND_BYTES
    for (const arg of args) bytes += arg.length
    const start: Start = (client) => {
      // If ASKING fails, so does the command behind it.
      if (isAsked) client.send(['ASKING']).catch(() => {})
      return client.send(args)
    }
    return this.#request(start, bytes, caller)
  }

  subscribe(channel: string, onMessage: (message: string) => void): Promise<unknown> {
    return this.#request((client) => client.subscribe(channel, onMessage))
  }

  /** Takes no more commands, and closes once those that were sent have their replies. */
  retire(reason: unknown = closedError()): void {
    if (this.#pending.size === 0 || !this.isReady) this.destroy(reason)
    else this.#end(reason)
    // Sent later, these would overwrite the writes that have since gone over the next connection.
    while (this.#first) this.#drop(this.#first, reason)
  }

  destroy(reason: unknown = closedError()): void {
    if (this.#isDestroyed) return
    this.#isDestroyed = true
    clearInterval(this.#ticker)
    for (const reject of this.#pending) reject(reason)
    this.#pending.clear()
    this.#first = this.#last = undefined
    this.#client?.destroy()
    this.#end(reason)
  }

  async #connect(dial: Dial): Promise<PlainClient> {
    // The library may have settled commands just before it reports the loss. Their replies go first.
    const client = await dial((error) => {
      this.#end(error)
      if (!this.isReady) this.destroy(error)
      else setImmediate(() => this.destroy(error))
    })
    if (this.#isDestroyed) throw closedError()
    this.#client = client
    await client.connect()
    this.isReady = true
    this.#silence = 0
    return client
  }

  #request(start: Start, bytes = 0, caller?: Caller): Promise<unknown> {
    if (!this.isOpen) return Promise.reject(closedError())
    return new Promise((resolve, reject) => {
      caller?.throwIfLeft()
      const settle = (outcome: (value: unknown) => void) => (value: unknown) => {
        outcome(value)
        this.#silence = 0
        this.#unansweredBytes -= bytes
        this.#forget(reject)
      }
      const send = (): void => {
        this.#unansweredBytes += bytes
        this.#ready
          // A command that has already been rejected must not be sent late.
          .then((client) => (this.#isDestroyed ? undefined : start(client)))
          .then(settle(resolve), settle(reject))
      }
      // A long-lived Set would keep settled commands alive, as common/renewed.ts explains for a Map.
      if (this.#pending.size === 0) this.#pending = new Set()
      this.#pending.add(reject)
      if (!caller || (!this.#first && this.#hasRoom())) return send()
      const queued: Queued = { send, reject }
      if (this.#last) this.#last.next = queued
      else this.#first = queued
      this.#last = queued
      caller.onLeave((error) => this.#drop(queued, error))
    })
  }

  #hasRoom(): boolean {
    return this.isReady && this.#unansweredBytes < WINDOW_BYTES
  }

  #flush(): void {
    while (this.#first && (!this.#first.send || this.#hasRoom())) {
      const queued = this.#first
      this.#first = queued.next
      if (!this.#first) this.#last = undefined
      queued.send?.()
      // The caller still refers to this link, which must not keep the later commands alive.
      queued.send = queued.next = undefined
    }
  }

  #drop(queued: Queued, error: unknown): void {
    if (!queued.send) return
    queued.send = undefined
    queued.reject(error)
    this.#forget(queued.reject)
  }

  #forget(reject: (error: unknown) => void): void {
    this.#pending.delete(reject)
    this.#flush()
    if (!this.isOpen && this.#pending.size === 0) this.destroy()
  }

  #end(reason: unknown): void {
    if (!this.isOpen) return
    this.isOpen = false
    this.#onEnd?.(reason)
  }

  #tick(): void {
    if ((this.isReady && this.#pending.size === 0) || ++this.#silence <= SILENT_TICKS) return
    const error = new Error('The connection has gone silent.')
    if (this.#silence > LAST_TICKS) return this.destroy(error)
    this.retire(error)
  }
}

/**
 * Makes the handshake wait for a reply, as not every library's does. The kernel accepts connections for a
 * stopped server, and each would otherwise be given a window of commands.
 */
const answering =
  (dial: Dial): Dial =>
  async (onLost) => {
    const client = await dial(onLost)
    const ping = (): Promise<unknown> => client.send(['PING']).catch(() => {})
    return { ...client, connect: () => client.connect().then(ping) }
  }

/** A connection that is opened when it is needed, and again after it has ended. */
export class Reconnecting {
  readonly #dial: Dial
  #connection: Connection | undefined
  #isClosed = false

  constructor(dial: Dial) {
    this.#dial = dial
  }

  /** Throws after `close`. */
  current(): Connection {
    if (this.#isClosed) throw closedError()
    if (!this.#connection?.isOpen)
      this.#connection = new Connection(this.#connection ? answering(this.#dial) : this.#dial)
    return this.#connection
  }

  readonly send = async (args: string[], caller?: Caller): Promise<unknown> =>
    this.current().send(args, caller)

  /** Makes later commands use a fresh connection. One that is still connecting is fresh already. */
  renew(): void {
    if (this.#connection?.isReady) this.#connection.retire()
  }

  /** Closes once the commands that were sent have their replies. */
  retire(): void {
    this.#isClosed = true
    this.#connection?.retire()
  }

  close(): void {
    this.#isClosed = true
    this.#connection?.destroy()
  }
}
