/**
 * An account of what a call did, with lru-cache's fields. Pass an empty object as the `status`
 * option, and it is filled in by the time the call settles.
 */
export interface Status<V = unknown> {
  /** The kind of call. `setIfAbsent`, `incr` and `decr` report `'set'`. */
  op?: 'get' | 'peek' | 'has' | 'set' | 'fetch'
  /** The key that the call was given. */
  key?: unknown
  /** The value that was read or written. */
  value?: V
  /** What `get` found. `'fetching'` and `'stale-fetching'` mean that some process is loading the key. */
  get?: 'hit' | 'miss' | 'stale' | 'fetching' | 'stale-fetching'
  /** What `peek` found. An expired value that `allowStale` let it return is a `'hit'`. */
  peek?: 'hit' | 'miss' | 'stale'
  /** What `has` found. `'stale'` means that the entry has expired. */
  has?: 'hit' | 'miss' | 'stale'
  /**
   * What the write did. `'update'` means that the same value was already there, `'miss'` that the
   * value was not stored, and `'deleted'` that the value was `undefined`.
   */
  set?: 'add' | 'replace' | 'update' | 'miss' | 'deleted'
  /** The value that the write replaced, when {@link set} is `'replace'`. */
  oldValue?: V
  /** The value was not stored, because it is over `maxEntrySize` or `maxSize`. */
  maxEntrySizeExceeded?: true
  /** The written entry's size. Present if the namespace has an explicit `maxSize` or `maxEntrySize`. */
  entrySize?: number
  /** The total size of the namespace's entries after the write. Present with {@link entrySize}. */
  totalCalculatedSize?: number
  /** The entry's whole TTL, in milliseconds. Absent if the entry does not expire. */
  ttl?: number
  /** When the {@link ttl} began, as a `performance.now()` of this process. */
  start?: number
  /** When the owner's answer was read, as a `performance.now()` of this process. */
  now?: number
  /** Milliseconds left of the {@link ttl}. It is below 0 once the entry has expired. */
  remainingTTL?: number
  /** The call returned an expired value, or a fetch returned the old value in place of a new one. */
  returnedStale?: true
  /**
   * What `fetch` found. `'get'` means that there was no loader, `'refresh'` that {@link forceRefresh}
   * reloaded a fresh value, and `'inflight'` that some process was already loading the key.
   */
  fetch?: 'get' | 'hit' | 'miss' | 'stale' | 'refresh' | 'inflight'
  /** The fetch was given the `forceRefresh` option. */
  forceRefresh?: true
  /** The `context` option that the fetch was given. */
  context?: unknown
  /** This call ran the loader. */
  fetchDispatched?: true
  /** This call's loader returned without an error. */
  fetchResolved?: true
  /** The loader's value was stored. */
  fetchUpdated?: true
  /** This call's loader threw, or returned a value that cannot be stored. See {@link fetchError}. */
  fetchRejected?: true
  /** The fetch was aborted by its `signal`, by a write to the key, or by `loadTimeout`. */
  fetchAborted?: true
  /** The loader returned after an abort, and `ignoreFetchAbort` let the call use its value. */
  fetchAbortIgnored?: true
  /** The load took longer than `staleFetchTimeout`, so the call returned the old value. */
  fetchTimedOut?: true
  /** The error that failed the load, or the reason for the abort. */
  fetchError?: unknown
}
