/** How adapters tell of trouble. */
import { CacheError, warn } from '../common/errors.js'

/** Puts the adapter's method before a cache error's message. The user never called the cache itself. */
export function failureOf(method: string, error: unknown): unknown {
  if (!(error instanceof CacheError)) return error
  const { code, message, cause, outcome } = error
  return new CacheError(code, `${method}: ${message}`, { cause, outcome })
}

const warned = new Set<string>()

/** Warns once for each topic in this process, for trouble that would recur with every request. */
export function warnOnce(code: string, message: string, topic: string): void {
  if (warned.has(topic)) return
  warned.add(topic)
  warn(code, message)
}
