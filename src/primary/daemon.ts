import { daemonAddress } from '../protocol/address.js'
import { CacheError, show } from '../protocol/errors.js'
import { MAX_TIMER } from '../protocol/limits.js'
import { Owner } from './owner.js'
import { Server } from './server.js'

export interface DaemonOptions {
  name: string
  /** Milliseconds without a client after which it stops. By default it never does. */
  idle?: number
}

/** An owner that is found by its name. It keeps its process alive until it stops. */
export class Daemon {
  readonly owner: Owner
  /** Resolves to the reason. */
  readonly stopped: Promise<string>

  readonly #server: Server
  readonly #idle: number
  #onStopped: ((reason: string) => void) | undefined
  #timer: NodeJS.Timeout | undefined

  private constructor({ name, idle = Infinity }: DaemonOptions) {
    this.owner = new Owner(name)
    this.#idle = idle
    this.stopped = new Promise((resolve) => (this.#onStopped = resolve))
    this.#server = new Server(this.owner, daemonAddress(name), {
      clients: () => this.#wait(),
      stop: () => this.stop('asked to by a client'),
      displaced: () => this.stop('its socket was removed, and another daemon has taken the name'),
    })
  }

  /** Rejects with `ERR_CACHE_ALREADY_SERVED` if the name has a living owner. */
  static async start(options: DaemonOptions): Promise<Daemon> {
    const daemon = new Daemon(options)
    if (!(await daemon.#server.listen())) {
      throw new CacheError(
        'ERR_CACHE_ALREADY_SERVED',
        `The name ${show(options.name)} already has an owner. Stop it with \`hivecache stop\`, and give ` +
          'its clients autostart: false, or they will start another.',
      )
    }
    daemon.#wait()
    return daemon
  }

  /** Synchronous, so that it can run at exit. */
  stop(reason: string): void {
    const onStopped = this.#onStopped
    if (!onStopped) return
    this.#onStopped = undefined
    clearTimeout(this.#timer)
    this.#server.close()
    this.owner.close()
    onStopped(reason)
  }

  /** This timer is also what holds the process. */
  #wait(): void {
    if (!this.#onStopped) return
    clearTimeout(this.#timer)
    this.#timer =
      this.owner.clients === 0 && this.#idle <= MAX_TIMER
        ? setTimeout(() => this.stop(`no client for ${this.#idle} ms`), this.#idle)
        : setTimeout(() => this.#wait(), MAX_TIMER)
  }
}
