/**
 * The prefix of a memoized function's default keys. It should be the same in every process, and must
 * differ between functions that give different results.
 *
 * A name and a source say nothing of what a function closes over or is bound to. So when two functions
 * in one namespace look alike, they may be one function made twice or two unrelated ones, and nothing
 * can tell which. Each then gets a prefix of its own, which no other process shares. Numbering them
 * would not do, because another process may memoize them in another order.
 */
import { randomBytes } from 'node:crypto'
import { digest } from '../../common/digest.js'
import { show, warn } from '../../common/errors.js'
import type { Client } from '../client.js'

export type AnyFunction = (this: unknown, ...args: unknown[]) => unknown

interface Claim {
  readonly first: WeakRef<AnyFunction>
  contested: boolean
}

/** By daemon, namespace and prefix. A claim outlives its cache instance, as the entries do. */
const claims = new Map<string, Claim>()
const privateIds = new WeakMap<AnyFunction, string>()

/**
 * Returns a function that gives the prefix, which changes if a look-alike is memoized later. `method` is
 * the function that the user called.
 */
export function identify(client: Client, fn: AnyFunction, method: AnyFunction): () => string {
  const source = Function.prototype.toString.call(fn)
  // All bound functions have the same source, so the place that memoizes one stands in for it.
  const text = /\{\s*\[native code\]\s*\}$/.test(source) ? callSiteOf(method) : source
  const prefix = `${fn.name}@${digest(text, 8)}`

  const { namespace } = client.channel
  const place = JSON.stringify([client.options.name, namespace, prefix])
  const claim = claims.get(place) ?? { first: new WeakRef(fn), contested: false }
  claims.set(place, claim)
  if (!claim.contested && claim.first.deref() !== fn) {
    claim.contested = true
    warn(
      'HIVECACHE_MEMOIZE_KEY',
      `Two memoized functions in the namespace ${show(namespace)} look like ${show(fn)}, so each keeps ` +
        'its results to itself and shares none with other processes. Give memoize a key option.',
    )
  }
  const id = privateIds.get(fn) ?? randomBytes(8).toString('hex')
  privateIds.set(fn, id)
  return () => (claim.contested ? `${prefix}#${id}` : prefix)
}

function callSiteOf(method: AnyFunction): string {
  const trace: { stack?: unknown } = {}
  Error.captureStackTrace(trace, method)
  return String(trace.stack).split('\n')[1] ?? ''
}
