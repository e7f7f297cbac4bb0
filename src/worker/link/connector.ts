import type { Duplex } from 'node:stream'
import { debug } from '../../common/debug.js'
import { CacheError, messageOf } from '../../common/errors.js'
import { clearTimeout, realNow, setTimeout } from '../../common/timers.js'
import { isRecord } from '../../common/validate.js'
import type { Address } from '../../protocol/transport/address.js'
import { isPauseMarked } from '../../protocol/transport/pause-marker.js'
import { FrameReader, malformed } from '../../protocol/wire/frame-reader.js'
import { hello } from '../../protocol/wire/frame-writer.js'
import { FEATURES, FrameType, PROTOCOL_VERSION, type Welcome } from '../../protocol/wire/frames.js'
import type { Outlet } from './outlets.js'

const FIRST_RETRY_MS = 5
const MAX_RETRY_MS = 200

/** A way to reach one owner. */
export interface Dialer {
  /** The owner's description in messages, such as "the cluster primary (pid 41)". */
  readonly owner: string
  /** What an error message tells the user to do if no owner is ever found. */
  readonly advice: string
  /**
   * Makes one attempt to connect. A `CacheError` means that waiting will not help, so calls fail with
   * it at once.
   */
  dial(): Promise<Duplex>
  /** Connects and sends the hello synchronously, at exit. Throws if it cannot. */
  dialNow(patience: number): Outlet
  /** Where the owner's socket usually is. */
  readonly address?: Address
}

export interface ConnectorEvents {
  /** An owner has sent its welcome, which may be of another protocol version. */
  welcomed(welcome: Welcome): void
  /** The owner has answered the hello. `askedAt` is when the hello was sent. */
  up(stream: Duplex, welcome: Welcome, askedAt: number): void
  /** The reader is positioned on one whole frame. If this throws, the connection is dropped. */
  frame(reader: FrameReader): void
  /** Bytes have come, whole frames or not. */
  heard(): void
  down(cause: unknown): void
  /** An attempt has failed for a reason that a user must mend. */
  refused(error: CacheError): void
}

/**
 * Connects to the owner, exchanges the hello and the welcome, and reconnects with backoff. It does
 * not keep the process alive.
 */
export class Connector {
  /** Why the last attempt failed. Undefined while an owner has accepted, and has yet to answer. */
  lastError: unknown
  /** Whether a connection is open on which the owner has yet to answer the hello. */
  awaitsWelcome = false

  readonly #dialer: Dialer
  readonly #events: ConnectorEvents
  #stream: Duplex | undefined
  #retry: NodeJS.Timeout | undefined
  #retryMs = FIRST_RETRY_MS
  #closed = false

  constructor(dialer: Dialer, events: ConnectorEvents) {
    this.#dialer = dialer
    this.#events = events
    this.#dial()
  }

  /** Whether the owner has not answered the hello because it is in a pause: see common/pauses.ts. */
  get ownerIsPaused(): boolean {
    const { address } = this.#dialer
    return this.awaitsWelcome && address !== undefined && isPauseMarked(address)
  }

  close(): void {
    this.#closed = true
    clearTimeout(this.#retry)
    // There is no need to flush: what was written has reached the kernel, unless the owner has
    // stopped reading.
    this.#stream?.destroy()
  }

  /** Drops the connection, with no `down` event, and makes another at once. */
  reconnect(): void {
    const stream = this.#stream
    this.#stream = undefined
    stream?.destroy()
    this.#dial()
  }

  #dial(): void {
    this.#dialer.dial().then(
      (stream) => this.#greet(stream),
      (error) => this.#failed(error),
    )
  }

  #greet(stream: Duplex): void {
    if (this.#closed) return void stream.destroy()
    this.#stream = stream
    this.awaitsWelcome = true
    if (!(this.lastError instanceof CacheError)) this.lastError = undefined
    const reader = new FrameReader()
    const askedAt = realNow()
    let up = false
    let cause: unknown

    stream.on('data', (chunk: Buffer) => {
      this.#events.heard()
      reader.push(chunk)
      try {
        while (!stream.destroyed && reader.next()) {
          if (up) {
            this.#events.frame(reader)
            continue
          }
          this.#checkWelcome(reader)
          up = true
          this.awaitsWelcome = false
          this.#events.up(stream, reader.item as Welcome, askedAt)
        }
        reader.copyRestOf(chunk)
      } catch (error) {
        stream.destroy(error as Error)
      }
    })
    stream.on('error', (error) => (cause = error))
    stream.on('close', () => {
      if (this.#stream !== stream) return
      this.awaitsWelcome = false
      if (this.#closed) return
      if (!up) {
        cause ??= Object.assign(new Error('the connection was closed'), { code: 'ECONNRESET' })
        return this.#failed(cause)
      }
      debug('lost %s', this.#dialer.owner)
      this.#tryAgain()
      this.#events.down(cause)
    })

    stream.write(hello({ features: FEATURES, pid: process.pid }))
  }

  #checkWelcome({ type, item }: FrameReader): void {
    if (type !== FrameType.welcome || !isRecord(item)) throw malformed('no welcome')
    const welcome = item as unknown as Welcome
    const { version, pid, name } = welcome
    this.#events.welcomed(welcome)
    if (version !== PROTOCOL_VERSION) {
      const cure =
        name === undefined
          ? 'Restart the whole application, so that all its processes load the same hivecache.'
          : `Stop the daemon with \`hivecache stop\` or \`kill ${pid}\`, and run the same hivecache in it and in all its clients.`
      throw new CacheError(
        'ERR_CACHE_PROTOCOL',
        `This process speaks hivecache protocol ${PROTOCOL_VERSION}, and ${this.#dialer.owner} speaks ${version}. ${cure}`,
      )
    }
    debug('connected to %s, pid %d', this.#dialer.owner, pid)
    this.lastError = undefined
    this.#retryMs = FIRST_RETRY_MS
  }

  #failed(error: unknown): void {
    if (this.#closed) return
    if (messageOf(error) !== messageOf(this.lastError)) {
      debug('cannot reach %s: %s', this.#dialer.owner, messageOf(error))
    }
    this.lastError = error
    this.#tryAgain()
    if (error instanceof CacheError) this.#events.refused(error)
  }

  #tryAgain(): void {
    this.#retry = setTimeout(() => this.#dial(), this.#retryMs).unref()
    this.#retryMs = Math.min(this.#retryMs * 1.5, MAX_RETRY_MS)
  }
}
