/** What the owner does when the system has no more memory for it: it evicts, and warns once. */
import { CacheError, warn } from '../../common/errors.js'
import type { Store } from '../store/store.js'
import type { Arena } from './arena.js'
import { inMiB } from './bounds-warning.js'

/** The least to evict at a time. Evicting fewer bytes would rarely leave a segment worth compacting. */
const MIN_EVICTED_BYTES = 64 * 1024
/** A few milliseconds of a pending deletion's walk. */
const MAX_STRIDES = 64

const warned = new WeakSet<Arena>()

/** Implements `StoreContext.evictForMemory`. The largest store evicts. */
export function evictForMemory(
  arena: Arena,
  stores: Store[],
  needed: number,
  evicted: number,
): number {
  const deleting = stores.find(({ deletions }) => deletions.isPending)
  if (deleting) {
    // The entries that have been deleted already may be all the room that is needed.
    const { table, deletions } = deleting
    const before = table.bytes
    for (let left = MAX_STRIDES; left > 0 && deletions.isPending; left--) deletions.advance()
    if (table.bytes < before) return before - table.bytes
  }
  const store = stores.reduce((a, b) => (b.table.bytes > a.table.bytes ? b : a))
  const { table } = store
  const owner = `The cache's owner (pid ${process.pid}) holds ${inMiB(arena.bytes)}, and can get no more memory`
  // Give up at half of the memory, so that one value that does not fit cannot evict the whole cache.
  if (table.size === 0 || needed + evicted > arena.bytes / 2) {
    throw new CacheError('ERR_CACHE_LIMIT', `${owner} for an entry of ${needed} bytes.`)
  }
  if (!warned.has(arena)) {
    warned.add(arena)
    warn(
      'HIVECACHE_MEMORY',
      `${owner}. It evicts entries to make room. Lower max or maxSize, or add memory.`,
    )
  }
  const before = table.bytes
  const goal = before - Math.max(needed, MIN_EVICTED_BYTES)
  while (table.size > 0 && table.bytes > goal) store.evict()
  return before - table.bytes
}
