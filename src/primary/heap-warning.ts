import { warn } from '../protocol/errors.js'
import { heapLimit } from '../protocol/heap.js'
import { ENTRY_OVERHEAD } from '../protocol/limits.js'
import type { Owner } from './owner.js'

/** The share of the heap that the stores may fill. The rest is the application's and the collector's. */
const SHARE = 0.75

const warned = new WeakSet<Owner>()

/**
 * Warns, once, if the explicit bounds allow more than the heap holds. The default bound is left
 * out: most namespaces that have it never come near it.
 */
export function warnIfHeapTooSmall(owner: Owner): void {
  if (warned.has(owner)) return
  let bytes = 0
  for (const { stamped, store } of owner.namespaces.values()) {
    const { max, maxSize } = store.settings
    if (stamped.maxSize?.[0] && maxSize < Infinity) bytes += maxSize
    else if (max < Infinity) bytes += max * ENTRY_OVERHEAD
  }
  if (bytes <= heapLimit() * SHARE) return

  warned.add(owner)
  const mib = (count: number): string => `${Math.round(count / 2 ** 20)} MiB`
  warn(
    'HIVECACHE_HEAP',
    `The cache's bounds allow at least ${mib(bytes)}, but the heap of its owner (pid ${process.pid}) ` +
      `is limited to ${mib(heapLimit())}. Lower max or maxSize, or raise --max-old-space-size.`,
  )
}
