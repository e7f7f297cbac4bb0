import { CacheError, show } from '../../common/errors.js'
import { MAX_TIMER } from '../../common/limits.js'
import type { Settings } from '../../protocol/settings.js'
import { daemonAddress } from '../../protocol/transport/address.js'
import { Owner } from '../owner.js'
import { markSnapshotOutdated, Snapshot } from '../snapshot/snapshot.js'
import { Server } from './server.js'

export interface DaemonOptions {
  name: string
  /** Milliseconds without a client after which the daemon stops. By default it never does. */
  idle?: number
  snapshot?: string
  /** Settings for every namespace, until a client gives its own. */
  defaults?: Partial<Settings>
}

/** An owner that is found by its name. It keeps its process alive until it stops. */
export class Daemon {
  readonly owner: Owner
  readonly snapshot: Snapshot | undefined
  /** Resolves to the reason why the daemon stopped. Rejects if the snapshot could not be written. */
  readonly stopped: Promise<string>

  readonly #server: Server
  readonly #idle: number
  #onStopped: ((reason: string | Promise<never>) => void) | undefined
  #timer: NodeJS.Timeout | undefined

  private constructor({ name, idle = Infinity, snapshot, defaults = {} }: DaemonOptions) {
    const address = daemonAddress(name)
    this.owner = new Owner(name)
    this.owner.defaults = defaults
    this.snapshot = snapshot === undefined ? undefined : new Snapshot(snapshot, this.owner, address)
    this.#idle = idle
    this.stopped = new Promise((resolve) => (this.#onStopped = resolve))
    this.#server = new Server(this.owner, address, {
      clients: () => this.#restartIdleTimer(),
      stop: () => this.stop('asked to by a client'),
      displaced: () =>
        this.stop('its socket was removed, and another daemon has taken the name', false),
    })
  }

  /** Rejects with `ERR_CACHE_ALREADY_SERVED` if the name has a living owner. */
  static async start(options: DaemonOptions): Promise<Daemon> {
    const daemon = new Daemon(options)
    const prepare = (): void => {
      daemon.snapshot?.load()
      markSnapshotOutdated(daemon.#server.address)
    }
    const listening = await daemon.#server.listen(prepare).catch((error: unknown) => {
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

  /** Restarts the idle timer. This timer also keeps the process alive, so it runs even with clients. */
  #restartIdleTimer(): void {
    if (!this.#onStopped) return
    clearTimeout(this.#timer)
    this.#timer =
      this.owner.clients.size === 0 && this.#idle <= MAX_TIMER
        ? setTimeout(() => this.stop(`no client for ${this.#idle} ms`), this.#idle)
        : setTimeout(() => this.#restartIdleTimer(), MAX_TIMER)
  }
}
