/** The `status` option: lru-cache's account of what a call did. */
import type { Key } from '../protocol/entry.js'
import type { EntryDetail, ReadKind, ReadRules, WriteReport } from '../protocol/messages.js'
import type { Client } from './client.js'

/** Pass an empty object as `status`, and it is filled in by the time the call settles. */
export interface Status<V = unknown> {
  op?: 'get' | 'peek' | 'has' | 'set' | 'fetch'
  key?: unknown
  value?: V
  get?: 'hit' | 'miss' | 'stale' | 'fetching' | 'stale-fetching'
  peek?: 'hit' | 'miss' | 'stale'
  has?: 'hit' | 'miss' | 'stale'
  /** `update`: the same value was there. `miss`: it was not stored. */
  set?: 'add' | 'replace' | 'update' | 'miss' | 'deleted'
  oldValue?: V
  maxEntrySizeExceeded?: true
  /** With an explicit `maxSize` or `maxEntrySize`. */
  entrySize?: number
  totalCalculatedSize?: number
  ttl?: number
  /** `start` and `now` are on this process's `performance.now()`. */
  start?: number
  now?: number
  remainingTTL?: number
  returnedStale?: true
  /** `get`: there was no loader. `inflight`: some process was already loading the key. */
  fetch?: 'get' | 'hit' | 'miss' | 'stale' | 'refresh' | 'inflight'
  forceRefresh?: true
  context?: unknown
  /** This call ran the loader. */
  fetchDispatched?: true
  fetchResolved?: true
  /** The loader's value was stored. */
  fetchUpdated?: true
  fetchRejected?: true
  fetchAborted?: true
  fetchAbortIgnored?: true
  /** `staleFetchTimeout` passed. */
  fetchTimedOut?: true
  fetchError?: unknown
}

export function noteTimes(status: Status, entry: EntryDetail | undefined): void {
  if (!entry?.ttl) return
  status.ttl = entry.ttl
  status.now = performance.now()
  status.start = status.now - entry.age
  status.remainingTTL = entry.ttl - entry.age
}

export function readWithStatus(
  client: Client,
  kind: ReadKind,
  key: Key,
  rules: ReadRules | undefined,
  status: Status,
): Promise<unknown> {
  Object.assign(status, { op: kind, key })
  return client.call('readAndReport', [key, kind, rules], ({ state, result, entry, loading }) => {
    if (kind !== 'peek') noteTimes(status, entry)
    if (typeof result === 'boolean') {
      status.has = state
      return result
    }
    const value = client.codec.decode(result)
    if (value !== undefined) status.value = value
    if (kind === 'peek') {
      status.peek = value === undefined ? state : 'hit'
      return value
    }
    status.get = !loading ? state : state === 'stale' ? 'stale-fetching' : 'fetching'
    if (state === 'stale' && value !== undefined) status.returnedStale = true
    return value
  })
}

/** Returns whether the value was stored. */
export function noteWrite(client: Client, status: Status, report: WriteReport): boolean {
  const { outcome, old, entry, total } = report
  status.set = outcome ?? 'miss'
  if (outcome === 'miss') status.maxEntrySizeExceeded = true
  if (outcome === 'replace' && old !== undefined) status.oldValue = client.codec.decode(old)
  if (entry?.size !== undefined) {
    status.entrySize = entry.size
    status.totalCalculatedSize = total
  }
  noteTimes(status, entry)
  return status.set !== 'miss'
}
