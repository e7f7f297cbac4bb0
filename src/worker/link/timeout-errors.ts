/** The errors for a call whose time is up. */
import { CacheError, messageOf, type Outcome } from '../../common/errors.js'
import type { Connector, Dialer } from './connector.js'
import type { Call } from './request.js'

export function unanswered(
  { method, caller }: Call,
  outcome: Outcome,
  { owner }: Dialer,
): CacheError {
  const message = `No answer${method ? ` to ${method}` : ''} from ${owner} in ${caller.timeout} ms.`
  return new CacheError('ERR_CACHE_TIMEOUT', message, { outcome })
}

export function unconnected(
  { caller }: Call,
  outcome: Outcome,
  { owner, advice }: Dialer,
  { lastError: cause, awaitsWelcome }: Connector,
  everConnected: boolean,
): CacheError {
  if (cause instanceof CacheError)
    return new CacheError(cause.code, cause.message, { cause, outcome })
  let message: string
  if (awaitsWelcome) {
    message = `Not connected to ${owner}: it does not answer. It may be blocked or stopped.`
  } else if (everConnected) {
    const reason = cause ? `${messageOf(cause)}. ${advice}` : 'the connection was lost.'
    message = `Not connected to ${owner}: ${reason}`
  } else {
    message = `No cache owner in ${owner} after ${Math.max(caller.connectTimeout, caller.timeout)} ms. ${advice}`
  }
  return new CacheError('ERR_CACHE_UNAVAILABLE', message, { cause, outcome })
}
