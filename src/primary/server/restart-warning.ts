import { warn } from '../../common/errors.js'
import {
  describeLimit,
  NEAR_LIMIT,
  residentBytes,
  restartLimit,
} from '../../common/restart-limit.js'
import { clearInterval, setInterval } from '../../common/timers.js'
import { formatSize } from '../../common/units.js'
import type { Owner } from '../owner.js'

const CHECK_MS = 250
/** Stores within this share of the limit are not why the process is near it. */
const MINOR = 0.1

/**
 * Warns once if the stores take a process that PM2 runs near to its restart. Unlike a client, an owner
 * cannot leave the memory.
 */
export function warnBeforeRestart({ memory }: Owner): void {
  const limit = restartLimit()
  if (!limit) return
  const timer = setInterval(() => {
    if (!memory.isLive()) return clearInterval(timer)
    const { bytes } = memory.arena
    if (bytes <= limit * MINOR || residentBytes() <= limit * NEAR_LIMIT) return
    clearInterval(timer)
    warn(
      'HIVECACHE_PM2_MEMORY',
      `This process owns a cache of ${formatSize(bytes)}, and is near ${describeLimit(limit)}. A restart ` +
        'loses the entries, unless a snapshot keeps them. Raise that limit, or lower max or maxSize.',
    )
  }, CHECK_MS).unref()
}
