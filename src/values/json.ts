import { MAX_VALUE_DEPTH } from '../common/limits.js'
import { ObjectNumbers } from './object-numbers.js'

/**
 * Whether a trip through JSON gives exactly the value that a trip through V8's format does. It is also
 * false if the value's strings have more than `maxLength` characters in all.
 */
export function isExactInJson(root: unknown, maxLength: number): boolean {
  const seen = new ObjectNumbers()
  let left = maxLength

  function isExact(value: unknown, depth: number): boolean {
    if (typeof value === 'string') return (left -= value.length) >= 0
    if (typeof value === 'number') return Number.isFinite(value) && !Object.is(value, -0)
    if (typeof value !== 'object') return typeof value === 'boolean'
    if (value === null) return true
    const record = value as Record<string, unknown>
    // An object met twice is a cycle or a shared reference.
    if (depth > MAX_VALUE_DEPTH || seen.add(value) !== undefined || record.toJSON !== undefined)
      return false

    const prototype: unknown = Object.getPrototypeOf(value)
    if (Array.isArray(value)) {
      // The first hole ends the loop, which matters because a sparse array may be billions of items long.
      for (let i = 0; i < value.length; i++) if (!isExact(value[i], depth + 1)) return false
      return prototype === Array.prototype && Object.keys(value).length === value.length
    }
    if (prototype !== Object.prototype && prototype !== null) return false
    for (const name in record) if (!isExact(record[name], depth + 1)) return false
    return true
  }

  try {
    return isExact(root, 1)
  } catch {
    // A getter has thrown. The writer meets it again, and names its place.
    return false
  }
}
