/** Trouble in a handler is a warning and not an error, because Next can render without its cache. */
import { warnOnce } from '../adapters/failures.js'
import { messageOf } from '../common/errors.js'

/** Warns once for each topic. */
export function warnOf(topic: string, message: string): void {
  warnOnce('HIVECACHE_NEXT', message, `next ${topic}`)
}

export function warnOfFailure(error: unknown): undefined {
  warnOf('cache', `Next renders without its cache while this lasts: ${messageOf(error)}`)
}
