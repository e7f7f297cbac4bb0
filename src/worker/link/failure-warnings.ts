/**
 * Warns of calls that got no answer. Otherwise a cache that does not work would pass for one that always
 * misses: `failsafe: 'resolve'` hides the error, and so do hosts such as Keyv, which swallow rejections.
 */
import { type CacheError, warn } from '../../common/errors.js'

const HOW_TO_LISTEN =
  "This warning is given once. To see every failure, use cache.on('failure', listener), " +
  "or subscribe to the diagnostics channel 'hivecache:failure'."

/** This outlives the links, because a program may open and close one for every request. */
const warned = new Set<string>()

/**
 * Warns once for each owner and kind of failure. A set-up that has never worked, or that the user must
 * mend, warns even if a listener has heard of the failure.
 */
export function warnOfFailure(
  { code, message }: CacheError,
  link: { owner: string; everConnected: boolean },
  isHeard: boolean,
): void {
  const isOutage =
    link.everConnected && (code === 'ERR_CACHE_TIMEOUT' || code === 'ERR_CACHE_UNAVAILABLE')
  const kind = `${isOutage ? 'outage' : 'set-up'} ${code} ${link.owner}`
  if ((isOutage && isHeard) || warned.has(kind)) return
  warned.add(kind)
  if (!isOutage) return warn(code, message)
  const cure =
    code === 'ERR_CACHE_TIMEOUT'
      ? 'Keep blocking work out of the owner, or raise the option timeout.'
      : 'Calls fail until an owner is back, and the cache then reconnects by itself.'
  warn(code, `${message} ${cure} ${HOW_TO_LISTEN}`)
}
