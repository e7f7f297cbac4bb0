import { warn } from '../../common/errors.js'
import { ENTRY_OVERHEAD } from '../../common/limits.js'
import type { Settings, StampedSettings } from '../../protocol/settings.js'
import { memoryLimit } from './headroom.js'

/** The share of the memory that the stores may fill. The rest is for fragmentation and the application. */
const SHARE = 0.75

interface Bounded {
  readonly stamped: StampedSettings
  readonly store: { readonly settings: Settings }
}

let limit: number | undefined

export const inMiB = (bytes: number): string => `${Math.round(bytes / 2 ** 20)} MiB`

/**
 * Warns if the explicit bounds allow more than the machine or container has, and returns whether it
 * did. The default bound is left out: most namespaces that have it never come near it.
 */
export function warnIfBoundsTooLarge(namespaces: Iterable<Bounded>): boolean {
  let bytes = 0
  for (const { stamped, store } of namespaces) {
    const { max, maxSize } = store.settings
    if (stamped.maxSize?.[0] && maxSize < Infinity) bytes += maxSize
    else if (max < Infinity) bytes += max * ENTRY_OVERHEAD
  }
  if (bytes === 0 || bytes <= (limit ??= memoryLimit()) * SHARE) return false
  warn(
    'HIVECACHE_HEAP',
    `The cache's bounds allow at least ${inMiB(bytes)}, but the machine or container of its owner ` +
      `(pid ${process.pid}) has ${inMiB(limit)} of memory. Lower max or maxSize.`,
  )
  return true
}
