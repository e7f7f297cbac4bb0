import type { DirectOwner, DirectSession } from '../protocol/direct.js'
import { CacheError } from '../protocol/errors.js'
import { MAX_NAMESPACES } from '../protocol/limits.js'
import { LAYOUT_VERSION } from '../protocol/memory/layout.js'
import type { ClientOverview, Notice, OwnerOverview } from '../protocol/messages.js'
import type { ArgsOf, Operation, ResultOf } from '../protocol/operations.js'
import type { Settings } from '../protocol/settings.js'
import { realNow } from '../protocol/timers.js'
import { dispatch, ROUTES } from './dispatch.js'
import { warnIfBoundsTooLarge } from './memory/bounds-warning.js'
import { OwnerMemory } from './memory/owner-memory.js'
import { evictForMemory } from './memory/pressure.js'
import { Namespace } from './namespace.js'
import { type Peer, Session } from './session.js'
import { finishAll } from './slices.js'

const ROUTE_BY_NAME = new Map(ROUTES.map((route) => [route.name, route]))

/** A set of namespaces. It opens nothing: server.ts is what lets other processes in. */
export class Owner implements DirectOwner {
  readonly namespaces = new Map<string, Namespace>()
  /** Other processes and threads that are connected. */
  readonly clients = new Set<ClientOverview>()
  /** A namespace that had been written to has been forgotten, and there is no telling which. */
  forgotWrites = false
  /** Settings for every namespace, until a client gives its own. */
  defaults: Partial<Settings> = {}
  /** Called before the first write to each namespace. To throw is to refuse the write. */
  beforeWrite: (() => void) | undefined

  readonly #startedAt = realNow()
  #warnedOfBounds = false

  /** `name` is a daemon's. */
  constructor(
    readonly name?: string,
    readonly memory = new OwnerMemory(),
  ) {}

  namespace(name: string): Namespace {
    let namespace = this.namespaces.get(name)
    if (!namespace) {
      if (this.namespaces.size >= MAX_NAMESPACES) throw tooManyNamespaces()
      this.namespaces.set(name, (namespace = new Namespace(this, name)))
    }
    return namespace
  }

  open(name: string, peer: Peer): Session {
    return new Session(this.namespace(name), peer)
  }

  openDirect(name: string, notify: (notice: Notice) => void): DirectSession {
    const session = this.open(name, { remote: false, notify, hasRoom: () => true })
    session.sendSettings()
    return {
      run: <Op extends Operation>(op: Op, args: ArgsOf<Op>) =>
        dispatch(ROUTE_BY_NAME.get(op)!, session, args) as ResultOf<Op>,
      close: () => session.close(),
      reads: {
        layout: LAYOUT_VERSION,
        memory: this.memory,
        use: (slot, hash) => session.store.table.useReported(slot, hash),
        count: (hits, misses) => session.countReads(1, hits, misses),
      },
    }
  }

  /** Warns, once, if the namespaces' bounds cannot fit in memory. */
  checkBounds(): void {
    if (!this.#warnedOfBounds) this.#warnedOfBounds = warnIfBoundsTooLarge(this.namespaces.values())
  }

  evictForMemory(needed: number, evicted: number): number {
    const stores = [...this.namespaces.values()].map(({ store }) => store)
    return evictForMemory(this.memory.arena, stores, needed, evicted)
  }

  /** Runs all sliced work to its end, now. */
  finishWork(): void {
    finishAll()
  }

  forgetIfUnused(namespace: Namespace): void {
    if (namespace.sessions.size > 0 || !namespace.isBlank) return
    if (this.namespaces.get(namespace.name) !== namespace) return
    this.namespaces.delete(namespace.name)
    namespace.close()
    this.forgotWrites ||= namespace.wasWritten
  }

  /** Ends the namespaces' timers, and frees the memory. */
  close(): void {
    for (const namespace of this.namespaces.values()) namespace.destroy()
    this.namespaces.clear()
    this.memory.close()
  }

  /** `asker` is left out of the list of clients. */
  overview(asker?: ClientOverview): OwnerOverview {
    const { rss, heapUsed } = process.memoryUsage()
    const namespaces = [...this.namespaces.values()]
      .filter((namespace) => namespace.exists)
      .map((namespace) => ({
        name: namespace.name,
        ...namespace.stats(),
        operations: namespace.operations,
        clients: namespace.sessions.size,
        settings: { ...namespace.store.settings },
      }))
    return {
      pid: process.pid,
      name: this.name,
      uptime: realNow() - this.#startedAt,
      rss,
      heapUsed,
      storeBytes: this.memory.arena.bytes,
      clients: this.clients.size,
      otherClients: [...this.clients].filter((client) => client !== asker),
      namespaces,
    }
  }
}

export function tooManyNamespaces(): CacheError {
  return new CacheError(
    'ERR_CACHE_LIMIT',
    `An owner holds at most ${MAX_NAMESPACES} namespaces. destroy() those that are no longer needed.`,
  )
}
