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
