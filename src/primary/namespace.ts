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
  overview(asker?: ClientOverview): OwnerOverview | Promise<OwnerOverview>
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
  /** False until a client uses the namespace, and again after `destroy`. While false, it is not listed. */
  exists = false
  /** Whether a client has written to the namespace. If so, a snapshot's entries are not loaded into it. */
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

  /**
   * Whether the namespace has no entries and no explicit settings, so that forgetting it loses nothing.
   */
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
      // The wall clock orders settings across owners. The + 1 keeps the order if the clock steps back.
      changes[name] = [settings[name], Math.max(Date.now(), stamp + 1)]
    }
    return this.restore(changes as StampedSettings)
  }

  /**
   * Applies `settings` as fallbacks. They get stamp 0, so any explicit setting, earlier or later, wins.
   */
  fallBackOn(settings: Partial<Settings>): void {
    const stamps = Object.entries(settings).map(([name, value]) => [name, [value, 0]])
    void this.restore(Object.fromEntries(stamps) as StampedSettings)
  }

  /** Applies each setting whose stamp is later than that of the current one. */
  restore(stamped: StampedSettings): void | Promise<void> {
    const later = SETTING_NAMES.filter(
      (name) => (stamped[name]?.[1] ?? -Infinity) > (this.stamped[name]?.[1] ?? -Infinity),
    )
    if (later.length === 0) return this.store.sweeper.trim()
    const merged: Stamps = { ...this.stamped }
    for (const name of later) merged[name] = stamped[name]
    return this.#apply(merged as StampedSettings)
  }

  /**
   * Removes all entries at once. A promise, if one is returned, resolves when subscribers have been
   * notified of them all.
   */
  clear(): void | Promise<void> {
    return this.store.clear(this.subscribers.announceClear())
  }

  /**
   * Drops the entries, counts and settings. Sessions stay attached, and each restores the settings if it
   * is used again.
   */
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

  /**
   * Detaches a session, and releases its subscriptions, leases and holds. If its client `mayReturn`, even a
   * blank namespace is kept, for the sake of its counts.
   */
  leave(member: Member, mayReturn = false): void {
    for (const feature of [this.subscribers, this.leases, this.holds]) feature.release(member.peer)
    this.members.delete(member)
    if (!mayReturn) this.owner.forgetIfUnused(this)
  }

  /** Stops the timers and frees the store. Called when the owner forgets the namespace. */
  close(): void {
    this.#stopPruning?.()
    this.store.close()
  }

  stats(): NamespaceStats | Promise<NamespaceStats> {
    const counts = { ...this.store.counts }
    return this.store.sweeper.withTotals((totals) => ({
      ...counts,
      ...totals,
      deletes: counts.deletes + totals.deletes,
      expirations: counts.expirations + totals.expirations,
    }))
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
      const stop = prune ? schedulePrune(prune, () => this.store.purgeStale()) : undefined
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
