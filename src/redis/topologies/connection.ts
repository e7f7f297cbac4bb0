import { clearInterval, setImmediate, setInterval } from '../../common/timers.js'
import type { Dial, PlainClient } from '../clients/source.js'

/** Silence is counted in ticks, so that a pause of this process is not taken for one of Redis. */
const TICK_MS = 1000
/**
 * A connection that leaves commands unanswered for this long is retired. TCP may take a quarter of an
 * hour to give up on a connection that a router has dropped.
 */
const SILENT_TICKS = 5
/** A retired connection waits this long for the replies that it is owed. */
const LAST_TICKS = 60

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
  #silence = 0
  #isDestroyed = false

  /** `onEnd` is called once, when the connection stops taking commands. */
  constructor(dial: Dial, onEnd?: (error: unknown) => void) {
    this.#onEnd = onEnd
    this.#ready = this.#connect(dial)
    this.#ready.catch((error) => this.destroy(error))
  }

  send(args: string[]): Promise<unknown> {
    return this.#request((client) => client.send(args))
  }

  subscribe(channel: string, onMessage: (message: string) => void): Promise<unknown> {
    return this.#request((client) => client.subscribe(channel, onMessage))
  }

  /** Takes no more commands, and closes once those that were sent have their replies. */
  retire(reason: unknown = closedError()): void {
    if (this.#pending.size === 0 || !this.isReady) this.destroy(reason)
    else this.#end(reason)
  }

  destroy(reason: unknown = closedError()): void {
    if (this.#isDestroyed) return
    this.#isDestroyed = true
    clearInterval(this.#ticker)
    for (const reject of this.#pending) reject(reason)
    this.#pending.clear()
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
    return client
  }

  #request(start: (client: PlainClient) => Promise<unknown>): Promise<unknown> {
    if (!this.isOpen) return Promise.reject(closedError())
    return new Promise((resolve, reject) => {
      const settle = (outcome: (value: unknown) => void) => (value: unknown) => {
        outcome(value)
        this.#silence = 0
        this.#pending.delete(reject)
        if (!this.isOpen && this.#pending.size === 0) this.destroy()
      }
      // A long-lived Set would keep settled commands alive, as common/renewed.ts explains for a Map.
      if (this.#pending.size === 0) this.#pending = new Set()
      this.#pending.add(reject)
      this.#ready
        // A command that has already been rejected must not be sent late.
        .then((client) => (this.#isDestroyed ? undefined : start(client)))
        .then(settle(resolve), settle(reject))
    })
  }

  #end(reason: unknown): void {
    if (!this.isOpen) return
    this.isOpen = false
    this.#onEnd?.(reason)
  }

  #tick(): void {
    if (this.#pending.size === 0 || ++this.#silence <= SILENT_TICKS) return
    const error = new Error('The connection has gone silent.')
    if (this.#silence > LAST_TICKS) this.destroy(error)
    else this.retire(error)
  }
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
    if (!this.#connection?.isOpen) this.#connection = new Connection(this.#dial)
    return this.#connection
  }

  readonly send = async (args: string[]): Promise<unknown> => this.current().send(args)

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
