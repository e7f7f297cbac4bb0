/** The shapes that operations take and return, and that the owner sends unasked. */
import type { Key } from '../common/keys.js'
import type { StoreLocation } from './memory/layout.js'
import type { Settings, StampedSettings } from './settings.js'
import type { Stored } from './entry.js'

/** One call's overrides of the namespace's settings. */
export interface ReadParams {
  /**
   * Return an expired value that is still in the cache. Defaults to the namespace's setting, which is
   * `false` by default.
   */
  allowStale?: boolean
  /**
   * Leave an expired entry in place when `get` finds it. Defaults to the namespace's setting, which is
   * `false` by default.
   */
  noDeleteOnStaleGet?: boolean
  /**
   * Restart the entry's TTL when `get` finds it unexpired. Defaults to the namespace's setting, which is
   * `false` by default.
   */
  updateAgeOnGet?: boolean
  /**
   * Restart the entry's TTL when `has` finds it unexpired. Defaults to the namespace's setting, which is
   * `false` by default.
   */
  updateAgeOnHas?: boolean
}

export interface WriteParams {
  ttl?: number
  /**
   * Milliseconds of the TTL already spent. Times are sent as ages, because each process's clock differs.
   */
  age?: number
  size?: number
  tags?: readonly string[]
  noUpdateTTL?: boolean
  noDisposeOnSet?: boolean
  /** For a layered write: an opaque number from a slower layer, which orders the writes of one key. */
  version?: number
}

/**
 * What a write did. `update`: the key already had this value. `miss`: the value was too large to store.
 */
export type WriteOutcome = 'add' | 'replace' | 'update' | 'miss'

/** Why an entry was removed. `set`: the key was set to a value too large to store. */
export type Removal = 'evict' | 'expire' | 'delete' | 'set' | 'fetch' | 'clear'

/** An entry with all that the owner knows of it. */
export interface EntryDetail {
  value?: Stored
  /** For an entry without a TTL this is 0, or absent if the namespace uses no TTLs, as in lru-cache. */
  ttl?: number
  age: number
  /** Absent unless the namespace has an explicit size bound, as in lru-cache. */
  size?: number
  tags?: readonly string[]
}

export type ReadKind = 'get' | 'peek' | 'has'

export interface ReadReport {
  state: 'hit' | 'miss' | 'stale'
  /** What the plain operation would have returned. */
  result?: Stored | boolean
  entry?: EntryDetail
  loading: boolean
}

export interface WriteReport {
  /** Absent if the write was not tried. */
  outcome?: WriteOutcome
  old?: Stored
  entry?: EntryDetail
  total: number
}

export type Listing = 'keys' | 'values' | 'entries' | 'details'

export interface ScanParams {
  listing: Listing
  oldestFirst?: boolean
  /** Defaults to the namespace's `allowStale`. */
  allowStale?: boolean
  prefix?: string
}

/** Parallel arrays; those that the listing does not need are empty. */
export interface Page {
  keys: Key[]
  values: Stored[]
  details: EntryDetail[]
  done: boolean
}

/** A namespace's counts, over all processes, since the owner created it or it was last destroyed. */
export interface NamespaceStats {
  /** Reads that returned a value: `get`, `getMany`, `take` and `fetch`. */
  hits: number
  /** Reads by `get`, `getMany`, `take` and `fetch` that found no usable value. */
  misses: number
  /** Values that were stored, by any kind of write. */
  sets: number
  /** Entries that were deleted. Evictions, expirations and the entries of a `clear` are not counted. */
  deletes: number
  /** Entries that were evicted to stay within a bound or to free memory, or were removed by `pop`. */
  evictions: number
  /** Entries that were dropped because their TTL had run out. */
  expirations: number
  /** The number of entries now, including expired ones that have not been dropped yet. */
  size: number
  /** The entries' total size, as it counts towards `maxSize`: bytes, unless entries were given sizes. */
  calculatedSize: number
}

export interface NamespaceOverview extends NamespaceStats {
  name: string
  operations: number
  /** Processes and threads that have the namespace open. */
  clients: number
  settings: Settings
}

export interface ClientOverview {
  /**
   * The pid as the client sees it. If the client is in another container, the owner sees a different
   * one.
   */
  pid?: number
  sharedMemory: boolean
  /** Why the client reads through the socket, and not from shared memory. */
  sharedMemoryReason?: string
}

export interface OwnerOverview {
  pid: number
  /** Absent for a cluster primary. */
  name?: string
  /** Milliseconds since the owner started. */
  uptime: number
  rss: number
  heapUsed: number
  /**
   * Bytes of memory that the stores take. An owner of release 0.1.0 gives neither this nor
   * `otherClients`.
   */
  storeBytes?: number
  clients: number
  /** Every connected client except the one that asked. */
  otherClients?: ClientOverview[]
  namespaces: NamespaceOverview[]
}

/** A setting that a constructor changed from another explicit value. */
export type Override = [name: string, from: unknown, to: unknown]

export interface FetchParams extends Pick<ReadParams, 'allowStale' | 'updateAgeOnGet'> {
  /** Milliseconds for which this caller may keep the lease. */
  timeout: number
  refreshAhead?: number
  forceRefresh?: boolean
  tags?: readonly string[]
  /** Clients of release 0.1.0 send it, and it is ignored. */
  copy?: boolean
  /** Asks for the entry's detail to be sent with a hit. */
  report?: boolean
}

/**
 * The owner's answer to a `fetch` that needs a load. The caller has the lease unless `state` is
 * `inflight`. A state of `hit` means that the value is fresh, but due for a refresh ahead of its expiry.
 */
export interface Grant {
  state: 'hit' | 'miss' | 'stale' | 'refresh' | 'inflight'
  /** Whether the value sent with the grant may be returned at once, without waiting for the load. */
  usable: boolean
  /** The namespace's default TTL. */
  ttl: number
}

export type Acquired = [
  value: Stored | undefined,
  unused?: undefined,
  grant?: Grant,
  entry?: EntryDetail,
]

export interface LoadError {
  name: string
  message: string
  code?: string | number
}

export interface LoadFailure extends LoadError {
  /** The error's other plain fields, encoded. Release 0.1.0 neither sends nor reads them. */
  fields?: string
}

export type LeaseNews =
  | [type: 'granted']
  | [type: 'loaded', value: Stored | undefined]
  /** `fetchId` is the leader's. It is given only to waiters in the leader's own process. */
  | [type: 'failed', error: LoadFailure, fetchId?: number]
  | [type: 'retry']
  | [type: 'expired']
  | [type: 'cancelled', by: 'replaced' | 'deleted']

export const TOPICS = ['set', 'delete', 'evict', 'expire', 'clear', 'dispose'] as const
export type Topic = (typeof TOPICS)[number]

/** The topic of a removal. A `clear` is one event, so its entries are reported only under `dispose`. */
export function topicOf(reason: Removal): Topic {
  if (reason === 'evict' || reason === 'expire') return reason
  return reason === 'clear' ? 'dispose' : 'delete'
}

/** What became of a value that was stored. */
export type Insertion = Exclude<WriteOutcome, 'miss'>

/**
 * A change, as sent to a subscriber. A value is absent if none of the client's topics needs it, or if it
 * cannot be encoded.
 */
export type Change =
  | [type: 'set', key: Key, value: Stored | undefined, outcome: Insertion, disposed?: Stored]
  | [type: 'remove', key: Key, value: Stored | undefined, reason: Removal]
  | [type: 'clear']
  | [type: 'missed', count: number | undefined]

export type Notice =
  /** An owner of release 0.1.0 gives no location. */
  | [type: 'settings', settings: StampedSettings, location?: StoreLocation]
  | [type: 'lease', fetchIds: number[], news: LeaseNews]
  | Change
