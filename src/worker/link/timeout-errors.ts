/** The errors for a call whose time is up. */
import { adviseOnDescriptors } from '../../common/descriptors.js'
import { CacheError, codeOf, messageOf, type Outcome } from '../../common/errors.js'
import type { Connector, Dialer } from './connector.js'
import type { Call } from './request.js'

/** Node accepts and closes each connection for which it has no descriptor. */
const HUNG_UP = new Set(['ECONNRESET', 'EPIPE'])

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
  const lack = adviseOnDescriptors(cause)
  if (lack) {
    message = `Not connected to ${owner}. ${lack}.`
  } else if (HUNG_UP.has(codeOf(cause)!)) {
    message = `Not connected to ${owner}: it closes new connections. It may be stopping, or have run out of file descriptors.`
  } else if (awaitsWelcome) {
    message = `Not connected to ${owner}: it does not answer. It may be blocked or stopped.`
  } else if (everConnected) {
    const reason = cause ? `${messageOf(cause)}. ${advice}` : 'the connection was lost.'
    message = `Not connected to ${owner}: ${reason}`
  } else {
    message = `No cache owner in ${owner} after ${Math.max(caller.connectTimeout, caller.timeout)} ms. ${advice}`
  }
  return new CacheError('ERR_CACHE_UNAVAILABLE', message, { cause, outcome })
}
