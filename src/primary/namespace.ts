import type { Key } from '../common/keys.js'
import type {
  ClientOverview,
  NamespaceStats,
  Override,
  OwnerOverview,
} from '../protocol/messages.js'
import {
  SETTING_NAMES,
  type SettingName,
  type Settings,
  type StampedSettings,
  unstamp,
} from '../protocol/settings.js'
import { LayerHolds } from './features/layer-holds.js'
import { Leases } from './features/leases.js'
import { Subscribers } from './features/subscribers.js'
import type { OwnerMemory } from './memory/owner-memory.js'
import type { Peer } from './peer.js'
import { schedulePrune } from './store/prune-schedule.js'
import { newCounts, Store, type StoreContext } from './store/store.js'

/** What a namespace, and the handlers that work on it, need from the owner. */
export interface NamespaceOwner {
  readonly memory: OwnerMemory
  readonly defaults: Partial<Settings>
  readonly beforeWrite: (() => void) | undefined
  checkBounds(): void
  evictForMemory(needed: number, evicted: number): number
  forgetIfUnused(namespace: Namespace): void
  overview(asker?: ClientOverview): OwnerOverview
}

/** What a namespace needs from each session that has it open. */
export interface Member {
  readonly peer: Peer
  /** The settings to bring back if the session is used again after a `destroy`. */
  settingsBeforeDestroy: StampedSettings | undefined
  sendSettings(): void
}

type Stamps = Partial<Record<SettingName, [value: unknown, stamp: number]>>

/** A store with its name, its explicit settings and the sessions that use it. */
export class Namespace implements StoreContext {
  readonly store: Store
  readonly leases: Leases
  readonly holds: LayerHolds
  readonly subscribers: Subscribers
  readonly members = new Set<Member>()
  stamped: StampedSettings = {}
  operations = 0
  /** False until a client uses it, and again after `destroy`. It is then not listed. */
  exists = false
  /** Whether a client has changed its entries since a snapshot could have held them. */
  wasWritten = false

  #stopPruning: (() => void) | undefined

  constructor(
    readonly owner: NamespaceOwner,
    readonly name: string,
  ) {
    this.store = new Store(owner.memory, this)
    this.leases = new Leases(this.store)
    this.holds = new LayerHolds(this.store)
    this.subscribers = new Subscribers(this.store)
    this.fallBackOn(owner.defaults)
  }

  /** Nothing would be lost by forgetting it. */
  get isBlank(): boolean {
    const given = Object.values(this.stamped).some(([, stamp]) => stamp > 0)
    return this.store.table.size === 0 && !given
  }

  firstWrite(): void {
    this.owner.beforeWrite?.()
    this.wasWritten = true
  }

  /** The explicit values that `settings` would change. */
  overrides(settings: Partial<Settings>): Override[] {
    return SETTING_NAMES.flatMap((name): Override[] => {
      const [from, stamp] = this.stamped[name] ?? []
      const to = settings[name]
      return stamp && to !== undefined && from !== to ? [[name, from, to]] : []
    })
  }

  configure(settings: Partial<Settings>): void | Promise<void> {
    const changes: Stamps = {}
    for (const name of SETTING_NAMES) {
      const [value, stamp] = this.stamped[name] ?? [undefined, 0]
      if (settings[name] === undefined || settings[name] === value) continue
      // The wall clock orders settings across owners; the + 1 keeps order if it steps back.
      changes[name] = [settings[name], Math.max(Date.now(), stamp + 1)]
    }
    return this.restore(changes as StampedSettings)
  }

  /** A stamp of 0 loses to any setting that was given, before or after. */
  fallBackOn(settings: Partial<Settings>): void {
    const stamps = Object.entries(settings).map(([name, value]) => [name, [value, 0]])
    void this.restore(Object.fromEntries(stamps) as StampedSettings)
  }

  /** Takes each setting that is later than the one here. */
  restore(stamped: StampedSettings): void | Promise<void> {
    const later = SETTING_NAMES.filter(
      (name) => (stamped[name]?.[1] ?? -Infinity) > (this.stamped[name]?.[1] ?? -Infinity),
    )
    if (later.length === 0) return this.store.sweeper.trim()
    const merged: Stamps = { ...this.stamped }
    for (const name of later) merged[name] = stamped[name]
    return this.#apply(merged as StampedSettings)
  }

  /** The entries go at once. A promise tells when the subscribers have heard of them all. */
  clear(): void | Promise<void> {
    return this.subscribers.cleared(this.store.clear())
  }

  /** Sessions stay attached: each brings the settings back if it is used again. */
  destroy(): void {
    for (const member of this.members) member.settingsBeforeDestroy ??= this.stamped
    // A client's next read must reach the owner, to bring the settings back.
    this.store.revokeLocation()
    void this.clear()
    this.exists = false
    this.operations = 0
    this.store.counts = newCounts()
    void this.#apply({})
    this.fallBackOn(this.owner.defaults)
  }

  /** Lets go of all that the session had. */
  leave(member: Member): void {
    for (const feature of [this.subscribers, this.leases, this.holds]) feature.release(member.peer)
    this.members.delete(member)
    this.owner.forgetIfUnused(this)
  }

  /** For a namespace that is being forgotten. */
  close(): void {
    this.#stopPruning?.()
    this.store.close()
  }

  stats(): NamespaceStats {
    const { counts, table } = this.store
    return { ...counts, size: table.size, calculatedSize: table.totalSize }
  }

  evictForMemory(needed: number, evicted: number): number {
    return this.owner.evictForMemory(needed, evicted)
  }

  isLoading(key: Key): boolean {
    return this.leases.has(key)
  }

  #apply(stamped: StampedSettings): void | Promise<void> {
    const explicit = unstamp(stamped)
    const prune = explicit.prune ?? false
    if (prune !== this.store.settings.prune) {
      const stop = prune ? schedulePrune(prune, () => this.store.sweeper.purgeStale()) : undefined
      this.#stopPruning?.()
      this.#stopPruning = stop
    }
    this.stamped = stamped
    const shrinking = this.store.configure(explicit)
    for (const member of this.members) member.sendSettings()
    this.owner.checkBounds()
    return shrinking
  }
}
