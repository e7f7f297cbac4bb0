/** In quick-lru and others `maxSize` counts entries. Here the same number holds only a handful. */
import { warn } from '../../common/errors.js'

interface Bounds {
  readonly max?: number
  readonly maxSize?: number
}

/** A `maxSize` up to this is far more likely to be a count than a number of bytes. */
const LARGEST_LIKELY_COUNT = 10_000

let hasWarned = false

/**
 * Called for a value that is set or loaded with no size. The constructor cannot tell, because a small
 * `maxSize` is right for a cache whose writes all give a `size`.
 */
export function warnIfMeantAsCount({ max, maxSize }: Bounds): void {
  if (!maxSize || maxSize > LARGEST_LIKELY_COUNT || max !== undefined || hasWarned) return
  hasWarned = true
  warn(
    'HIVECACHE_SMALL_MAX_SIZE',
    `Option maxSize counts bytes, so maxSize: ${maxSize} holds only a few entries. ` +
      `For ${maxSize} entries, write max: ${maxSize}. If you do mean bytes, add max: 0.`,
  )
}
