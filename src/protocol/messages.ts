/** The shapes that operations take and return, and that the owner sends unasked. */
import type { Key } from '../common/keys.js'
import type { StoreLocation } from './memory/layout.js'
import type { Settings, StampedSettings } from './settings.js'
import type { Stored } from './values/entry.js'

/** One call's overrides of the namespace's settings. */
export interface ReadParams {
  allowStale?: boolean
  noDeleteOnStaleGet?: boolean
  updateAgeOnGet?: boolean
  updateAgeOnHas?: boolean
}

export interface WriteParams {
  ttl?: number
  /** How much of the TTL is already spent. Processes share no clock origin, so times are ages. */
  age?: number
  size?: number
  tags?: readonly string[]
  noUpdateTTL?: boolean
  noDisposeOnSet?: boolean
  /** For a layered write: the microsecond at which Redis took it. */
  version?: number
}

/** What a write did: `update` set the value that was there, and `miss` was too large to store. */
export type WriteOutcome = 'add' | 'replace' | 'update' | 'miss'

/** Why an entry went. `set`: a value too large to store replaced it. */
export type Removal = 'evict' | 'expire' | 'delete' | 'set' | 'fetch' | 'clear'

/** An entry with all that the owner knows of it. */
export interface EntryDetail {
  value?: Stored
  /** For an entry without one: 0, or absent if TTLs play no part in the namespace, as in lru-cache. */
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

/** A namespace's counts, over all processes, since the owner made it. */
export interface NamespaceStats {
  /** Reads that returned a value: `get`, `getMany`, `take` and `fetch`. */
  hits: number
  misses: number
  sets: number
  deletes: number
  evictions: number
  expirations: number
  /** Entries, with expired ones that have not been dropped yet. */
  size: number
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
  /** As the client sees it, which in another container is not as the owner does. */
  pid?: number
  sharedMemory: boolean
  /** Why it reads through the socket. */
  sharedMemoryReason?: string
}

export interface OwnerOverview {
  pid: number
  /** Absent for a cluster primary. */
  name?: string
  /** Milliseconds. */
  uptime: number
  rss: number
  heapUsed: number
  /** The memory that holds the stores. Like `otherClients`, it is absent in release 0.1.0. */
  storeBytes?: number
  clients: number
  /** All but the one that asks. */
  otherClients?: ClientOverview[]
  namespaces: NamespaceOverview[]
}

/** A setting that a constructor changed from another explicit value. */
export type Override = [name: string, from: unknown, to: unknown]

export interface FetchParams extends Pick<ReadParams, 'allowStale' | 'updateAgeOnGet'> {
  /** Milliseconds that this caller may hold the lease. */
  timeout: number
  refreshAhead?: number
  forceRefresh?: boolean
  tags?: readonly string[]
  /** Clients of release 0.1.0 send it, and it is ignored. */
  copy?: boolean
  /** A hit should come with the entry's detail. */
  report?: boolean
}

/** Unless its state is `inflight`, the caller holds the lease. A `hit` is one to refresh ahead. */
export interface Grant {
  state: 'hit' | 'miss' | 'stale' | 'refresh' | 'inflight'
  /** The value that came with it may be returned at once. */
  usable: boolean
  /** The namespace's. */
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

export type LeaseNews =
  | [type: 'granted']
  | [type: 'loaded', value: Stored | undefined]
  /** The leader's fetchId, if it is in the same process. */
  | [type: 'failed', error: LoadError, fetchId?: number]
  | [type: 'retry']
  | [type: 'expired']
  | [type: 'cancelled', by: 'replaced' | 'deleted']

export const TOPICS = ['set', 'delete', 'evict', 'expire', 'clear', 'dispose'] as const
export type Topic = (typeof TOPICS)[number]

/** A `clear` is one event, and its entries concern only `dispose`. */
export function topicOf(reason: Removal): Topic {
  if (reason === 'evict' || reason === 'expire') return reason
  return reason === 'clear' ? 'dispose' : 'delete'
}

/** What became of a value that was stored. */
export type Insertion = Exclude<WriteOutcome, 'miss'>

/** A value is absent if no topic of the client needs it, or if it cannot leave the owner. */
export type Change =
  | [type: 'set', key: Key, value: Stored | undefined, outcome: Insertion, disposed?: Stored]
  | [type: 'remove', key: Key, value: Stored | undefined, reason: Removal]
  | [type: 'clear']
  | [type: 'missed', count: number | undefined]

export type Notice =
  /** Release 0.1.0 gives no location. */
  | [type: 'settings', settings: StampedSettings, location?: StoreLocation]
  | [type: 'lease', fetchIds: number[], news: LeaseNews]
  | Change
