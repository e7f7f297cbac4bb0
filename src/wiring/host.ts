/** The owner inside this process, and the server through which workers and threads reach it. */
import cluster, { type Worker } from 'node:cluster'
import { isMainThread } from 'node:worker_threads'
import { CacheError, messageOf, warn } from '../common/errors.js'
import { setTimeout } from '../common/timers.js'
import { invalidOption } from '../common/validate.js'
import { LocalOwner } from '../primary/server/local-owner.js'
import { warnBeforeRestart } from '../primary/server/restart-warning.js'
import { Server } from '../primary/server/server.js'
import { Snapshot } from '../primary/snapshot/snapshot.js'
import { type Address, primaryAddress } from '../protocol/transport/address.js'
import { IpcStream, listenTo, post } from '../protocol/transport/cluster-ipc.js'
import { PROTOCOL_VERSION } from '../protocol/wire/frames.js'
import { atShutdown } from './shutdown.js'

/**
 * Two copies of the package in one process find the one host here. They may be of different releases, so
 * the host's members, and its owner's `openDirect`, `finishWork` and `namespaces`, must stay as they are.
 */
const SHARED = Symbol.for('hivecache.host')

const RETRY_MS = 250

class Host {
  readonly version: number = PROTOCOL_VERSION
  readonly owner = new LocalOwner()

  #address: Address | undefined
  #server: Server | undefined
  #listening: Promise<boolean> | undefined
  #stopped = false
  #snapshot: Snapshot | undefined

  constructor() {
    warnBeforeRestart(this.owner)
    // `cluster.isPrimary` is true in a worker thread too, even inside a cluster worker.
    if (!isMainThread || !cluster.isPrimary) return
    cluster.on('fork', (worker) => this.#adopt(worker))
    for (const worker of Object.values(cluster.workers ?? {})) this.#adopt(worker!)
  }

  get address(): Address {
    return (this.#address ??= primaryAddress(process.pid))
  }

  /** Starts to accept clients, unless `close` has been called. Resolves to whether there is a socket. */
  listen(): Promise<boolean> {
    if (this.#stopped) return Promise.resolve(false)
    return (this.#listening ??= this.#start())
  }

  /** Like `listen`, but undoes a `close`. */
  serve(): Promise<boolean> {
    this.#stopped = false
    return this.listen()
  }

  /** Loads the snapshot at `path` now, and saves it at `close` and when the process ends. */
  keepSnapshot(path: string): void {
    const snapshot = new Snapshot(path, this.owner)
    if (this.#snapshot?.path === snapshot.path) return
    if (this.#snapshot) throw invalidOption(`Option snapshot is already ${this.#snapshot.path}.`)
    snapshot.load()
    this.#snapshot = snapshot
    atShutdown(() => this.close())
  }

  close(): void {
    this.#stop()
    const snapshot = this.#snapshot
    if (!snapshot) return
    snapshot.save()
    // Local caches still work after `close`, so a later write retracts the snapshot. Otherwise: a
    // cache deletes k, the process crashes, and the next process loads k from the snapshot.
    for (const namespace of this.owner.namespaces.values()) namespace.wasWritten = false
    this.owner.beforeWrite = () => {
      snapshot.retract()
      this.owner.beforeWrite = undefined
    }
  }

  readonly #stop = (): void => {
    this.#stopped = true
    process.off('exit', this.#stop)
    this.#server?.close()
    this.#server = this.#listening = undefined
  }

  async #start(): Promise<boolean> {
    const isRetry = this.#server !== undefined
    const server = (this.#server ??= new Server(this.owner, this.address))
    if (!isRetry) process.on('exit', this.#stop)
    try {
      return await server.listen()
    } catch (error) {
      const fallback = 'Cluster workers that connect meanwhile use the slower cluster channel.'
      if (!isRetry) warn('ERR_CACHE_DIRECTORY', `${messageOf(error)} ${fallback}`)
      // The error may be transient, like a lack of descriptors, so let a later `listen` try again.
      setTimeout(() => this.#server === server && (this.#listening = undefined), RETRY_MS).unref()
      return false
    }
  }

  readonly #adopted = new WeakSet<Worker>()

  #adopt(worker: Worker): void {
    // `fork` is emitted a tick after a worker appears in `cluster.workers`, so it may be adopted
    // twice.
    if (this.#adopted.has(worker)) return
    this.#adopted.add(worker)
    void this.listen()
    const port = worker.process
    listenTo(port, (message) => {
      if (message.type === 'open') {
        const stream = new IpcStream(port, message.stream)
        if (this.#server) this.#server.accept(stream)
        else stream.destroy()
      } else if (message.type === 'where') {
        void this.listen().then((hasSocket) => {
          if (this.#stopped) return
          post(port, { type: 'here', address: hasSocket ? this.address : undefined })
        })
      }
    })
  }
}

export function host(): Host {
  const shared = globalThis as { [SHARED]?: Host }
  if (!shared[SHARED]) Object.defineProperty(shared, SHARED, { value: new Host() })
  const found = shared[SHARED]!
  if (found.version === PROTOCOL_VERSION) return found
  throw new CacheError(
    'ERR_CACHE_PROTOCOL',
    `This process has loaded two versions of hivecache that cannot share a cache (protocols ${found.version} ` +
      `and ${PROTOCOL_VERSION}). Run \`npm ls hivecache\`, and bring them to one version.`,
  )
}
