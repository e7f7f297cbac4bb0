/** How adapters tell of trouble. */
import { CacheError, warn } from '../common/errors.js'
import { type Charge, charged, checkRoom, Cost, weigh } from '../common/pending.js'

/** Refused calls share one error (see common/pending.ts), so they share its renamed copy too. */
let last: { method: string; error: CacheError; renamed: CacheError } | undefined

/** Puts the adapter's method before a cache error's message. The user never called the cache itself. */
export function failureOf(method: string, error: unknown): unknown {
  if (!(error instanceof CacheError)) return error
  if (last?.error === error && last.method === method) return last.renamed
  const { code, message, cause, outcome } = error
  const renamed = new CacheError(code, `${method}: ${message}`, { cause, outcome })
  if (code === 'ERR_CACHE_OVERLOADED') last = { method, error, renamed }
  return renamed
}

/**
 * Runs an adapter's call under the process's limit on pending work, and rejects with what `rename` makes of
 * its error. `data` is what the call keeps in memory. A refused call keeps nothing.
 */
export async function admit<T>(
  data: unknown,
  work: (charge: Charge) => Promise<T>,
  rename: (error: unknown) => unknown,
): Promise<T> {
  try {
    checkRoom()
    return await charged(Cost.steps + weigh(data), work)
  } catch (error) {
    throw rename(error)
  }
}

const warned = new Set<string>()

/** Warns once for each topic in this process, for trouble that would recur with every request. */
export function warnOnce(code: string, message: string, topic: string): void {
  if (warned.has(topic)) return
  warned.add(topic)
  warn(code, message)
}
