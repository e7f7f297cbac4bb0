import { CacheError } from '../common/errors.js'
import { MAX_NAMESPACES } from '../common/limits.js'
import { realNow } from '../common/timers.js'
import type { ClientOverview, NamespaceStats, OwnerOverview } from '../protocol/messages.js'
import type { Settings } from '../protocol/settings.js'
import { warnIfBoundsTooLarge } from './memory/bounds-warning.js'
import { OwnerMemory } from './memory/owner-memory.js'
import { evictForMemory } from './memory/pressure.js'
import { Namespace, type NamespaceOwner } from './namespace.js'
import type { Peer } from './peer.js'
import { Session } from './session.js'
import { finishAll } from './slices.js'

/** A set of namespaces. It opens no socket: server/server.ts lets other processes connect. */
export class Owner implements NamespaceOwner {
  readonly namespaces = new Map<string, Namespace>()
  /** Other processes and threads that are connected. */
  readonly clients = new Set<ClientOverview>()
  /**
   * True once a namespace that had been written to has been forgotten. Its name is not kept, so a
   * snapshot that loads later must treat every namespace as written.
   */
  forgotWrites = false
  /** Settings for every namespace, until a client gives its own. */
  defaults: Partial<Settings> = {}
  /** Called before the first write to each namespace. If it throws, the write is refused. */
  beforeWrite: (() => void) | undefined

  /** What a daemon tells its clients about itself. */
  daemon: { release: string; selfStarted: boolean } | undefined

  readonly #startedAt = realNow()
  #warnedOfBounds = false

  /** `name` is given only for a daemon. */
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
    if (namespace.members.size > 0 || !namespace.isBlank) return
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

  /** Describes the owner and its namespaces. `asker` is left out of `otherClients`. */
  overview(asker?: ClientOverview): OwnerOverview | Promise<OwnerOverview> {
    const existing = [...this.namespaces.values()].filter((namespace) => namespace.exists)
    const stats = existing.map((namespace) => namespace.stats())
    const describe = (settled: NamespaceStats[]): OwnerOverview =>
      this.#describe(existing, settled, asker)
    return stats.some((each) => each instanceof Promise)
      ? Promise.all(stats.map((each) => Promise.resolve(each))).then(describe)
      : describe(stats as NamespaceStats[])
  }

  #describe(existing: Namespace[], stats: NamespaceStats[], asker?: ClientOverview): OwnerOverview {
    const { rss, heapUsed } = process.memoryUsage()
    const namespaces = existing.map((namespace, i) => ({
      name: namespace.name,
      ...stats[i],
      operations: namespace.operations,
      clients: namespace.members.size,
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
