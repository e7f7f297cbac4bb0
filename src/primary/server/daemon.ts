import type { Duplex } from 'node:stream'
import { CacheError, messageOf, show } from '../../common/errors.js'
import { MAX_TIMER } from '../../common/limits.js'
import { RELEASE } from '../../common/release.js'
import { within } from '../../common/timers.js'
import type { TakeOver } from '../../protocol/hand-over.js'
import type { Settings } from '../../protocol/settings.js'
import { daemonAddress } from '../../protocol/transport/address.js'
import { FrameWriter } from '../../protocol/wire/frame-writer.js'
import { FrameType, type Hello } from '../../protocol/wire/frames.js'
import { Predecessor } from '../hand-over/predecessor.js'
import { takeOver } from '../hand-over/successor.js'
import { Owner } from '../owner.js'
import { markSnapshotOutdated, Snapshot } from '../snapshot/snapshot.js'
import { warnBeforeRestart } from './restart-warning.js'
import { Server } from './server.js'

export interface DaemonOptions {
  name: string
  /** Milliseconds without a client after which the daemon stops. By default it never does. */
  idle?: number
  snapshot?: string
  /** Settings for every namespace, until a client gives its own. */
  defaults?: Partial<Settings>
  /** Whether a client started the daemon. Only such a daemon hands over: a supervisor would restart it. */
  selfStarted?: boolean
  /** The version that the daemon reports. Default: this package's. */
  release?: string
  /** Replace the name's living owner, and take its entries. */
  takeOver?: TakeOver
  /** Receives a line for each step of a hand-over. */
  log?: (line: string) => void
}

const FREE_AFTER_MS = 1000

const ignore = (): void => {}

/** An owner that is found by its name. It keeps its process alive until it stops. */
export class Daemon {
  readonly owner: Owner
  readonly snapshot: Snapshot | undefined
  /** Resolves to the reason why the daemon stopped. Rejects if the snapshot could not be written. */
  readonly stopped: Promise<string>

  readonly #server: Server
  readonly #predecessor: Predecessor
  readonly #idle: number
  #hasHandedOver = false
  #onStopped: ((reason: string | Promise<never>) => void) | undefined
  #timer: NodeJS.Timeout | undefined

  private constructor(options: DaemonOptions) {
    const { name, idle = Infinity, snapshot, defaults = {} } = options
    const address = daemonAddress(name)
    this.owner = new Owner(name)
    this.owner.defaults = defaults
    this.owner.daemon = { release: options.release ?? RELEASE, selfStarted: !!options.selfStarted }
    this.snapshot = snapshot === undefined ? undefined : new Snapshot(snapshot, this.owner, address)
    this.#idle = idle
    this.stopped = new Promise((resolve) => (this.#onStopped = resolve))
    this.#server = new Server(this.owner, address, {
      clients: () => this.#restartIdleTimer(),
      stop: (stream) => this.#stopFor(stream),
      takeOver: (stream, hello) => void this.#handOver(stream, hello),
      displaced: () =>
        this.stop('its socket was removed, and another daemon has taken the name', false),
    })
    this.#predecessor = new Predecessor(this.owner, this.#server, options.log ?? ignore)
  }

  /** Rejects with `ERR_CACHE_ALREADY_SERVED` if the name has a living owner. */
  static async start(options: DaemonOptions): Promise<Daemon> {
    const daemon = new Daemon(options)
    const prepare = (): void => {
      daemon.snapshot?.load()
      markSnapshotOutdated(daemon.#server.address)
    }
    const starting = options.takeOver
      ? takeOver(daemon.owner, daemon.#server, options.takeOver, options.log ?? ignore).then(
          () => true,
        )
      : daemon.#server.listen(prepare)
    const listening = await starting.catch((error: unknown) => {
      daemon.#server.close()
      daemon.owner.close()
      throw error
    })
    if (!listening) {
      throw new CacheError(
        'ERR_CACHE_ALREADY_SERVED',
        `The name ${show(options.name)} already has an owner. Stop it with \`hivecache stop\`, and give ` +
          'its clients autostart: false, or they will start another.',
      )
    }
    daemon.#restartIdleTimer()
    warnBeforeRestart(daemon.owner)
    return daemon
  }

  /** Synchronous, so that it can run at exit. Returns the error that `stopped` rejects with, if any. */
  stop(reason: string, save = true): unknown {
    const onStopped = this.#onStopped
    if (!onStopped) return
    this.#onStopped = undefined
    clearTimeout(this.#timer)
    try {
      // A client that is blocked must not go on reading this memory once a successor has the name.
      this.owner.memory.retire()
      this.#server.close(() => save && this.snapshot?.save())
      onStopped(reason)
    } catch (error) {
      onStopped(Promise.reject(error))
      return error
    } finally {
      this.owner.close()
    }
  }

  /**
   * Stops, and tells the client that asked what became of the snapshot. A `working` frame goes first, so that
   * the client can tell a daemon that died while writing from one of a release that gives no result.
   */
  #stopFor(stream: Duplex): void {
    const tell = (type: number, item?: unknown): void => {
      const writer = new FrameWriter()
      writer.write(type, 0, 0, item)
      if (stream.writable) writer.sendTo(stream)
    }
    if (this.snapshot) tell(FrameType.working)
    const error = this.stop('asked to by a client')
    const loss = error ? messageOf(error) : this.snapshot?.omission
    if (loss === undefined) tell(FrameType.result)
    else tell(FrameType.error, ['ERR_CACHE_SNAPSHOT', loss])
    stream.end(() => stream.destroy())
  }

  async #handOver(stream: Duplex, hello: Hello): Promise<void> {
    if (!(await this.#predecessor.handOver(stream, hello))) return
    this.#hasHandedOver = true
    this.#restartIdleTimer()
    const relaying = this.#server.relay()
    // Clients' requests are waiting, so the memory is freed only once the relays are under way.
    await within(FREE_AFTER_MS, relaying)
    if (this.#onStopped) this.owner.close()
    await relaying
    this.stop(`handed over to pid ${hello.pid}`)
  }

  /** Restarts the idle timer. This timer also keeps the process alive, so it runs even with clients. */
  #restartIdleTimer(): void {
    if (!this.#onStopped) return
    clearTimeout(this.#timer)
    this.#timer =
      this.owner.clients.size === 0 && !this.#hasHandedOver && this.#idle <= MAX_TIMER
        ? setTimeout(() => this.stop(`no client for ${this.#idle} ms`), this.#idle)
        : setTimeout(() => this.#restartIdleTimer(), MAX_TIMER)
  }
}
