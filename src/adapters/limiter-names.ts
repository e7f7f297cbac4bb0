/**
 * Names the namespace of a rate limiter's counters. The name must be the same in every process that
 * runs the same code, and must differ between limiters.
 *
 * It comes from the limiter's settings. Limiters with equal settings and no prefix are numbered in the
 * order of their creation, which is the same in every worker while an application starts. The first
 * has no number, so it shares its counters with workers of release 0.1.0.
 */
import { digest } from '../common/digest.js'
import type { CacheOptions } from '../worker/internal.js'
import { warnOnce } from './failures.js'

/** The limiters of this process that have equal settings. */
interface Lookalikes {
  readonly numbers: Set<number>
  hasCounted: boolean
}

export interface LimiterName {
  readonly namespace: string
  /** Notes that the limiter has begun to count requests. */
  noteUse(): void
  /** Lets a later limiter have this name. */
  release(): void
}

// The ESM and CommonJS builds must number their limiters together.
const REGISTRY = Symbol.for('hivecache.limiters')
const shared = globalThis as { [REGISTRY]?: Map<string, Lookalikes> }

/**
 * `scope` is whatever else sets the limiter apart. Only limiters with equal scopes can share counters.
 * A `windowMs` of 0 stands for a window that differs between requests.
 */
export function nameLimiter(
  options: CacheOptions,
  prefix: string,
  windowMs: number,
  limit: unknown,
  scope: readonly unknown[] = [],
): LimiterName {
  const settings = [
    options.namespace ?? 'default',
    prefix,
    windowMs,
    typeof limit === 'number' ? limit : 0,
    ...scope,
  ]
  const namespace = `rate-limit/${windowMs}ms/${digest(JSON.stringify(settings), 12)}`
  const unnumbered = { namespace, noteUse(): void {}, release(): void {} }
  if (prefix) return unnumbered

  const registry = (shared[REGISTRY] ??= new Map<string, Lookalikes>())
  const id = `${namespace} ${options.name ?? ''}`
  const group = registry.get(id) ?? { numbers: new Set(), hasCounted: false }
  if (group.hasCounted) {
    // Traffic decides the order from here on, and it differs between workers. Besides, a limiter that
    // is made for each request would get new counters each time, and would limit nothing.
    warnOnce(
      'HIVECACHE_LIMITERS_ALIKE',
      `A rate limiter with a window of ${windowMs} ms shares its counters with an earlier one, because ` +
        'they have the same settings and that one was already counting requests. Give each its own ' +
        "prefix, such as { prefix: 'login' }.",
      id,
    )
    return unnumbered
  }

  let number = 1
  while (group.numbers.has(number)) number++
  group.numbers.add(number)
  registry.set(id, group)
  let isHeld = true
  return {
    namespace: number === 1 ? namespace : `${namespace}/${number}`,
    noteUse: () => void (group.hasCounted = true),
    release(): void {
      if (isHeld && group.numbers.delete(number) && group.numbers.size === 0) registry.delete(id)
      isHeld = false
    },
  }
}
