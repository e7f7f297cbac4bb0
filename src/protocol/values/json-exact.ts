/** Checks a value before it is encoded: whether JSON can represent it exactly, and how deep it is. */
import { types } from 'node:util'
import { CacheError } from '../../common/errors.js'
import { MAX_VALUE_DEPTH } from '../../common/limits.js'

/** Most values hold a handful of objects, where searching an array beats building a Set. */
const FEW = 16

class Seen {
  readonly #few: object[] = []
  #many: Set<object> | undefined

  /** False if the object was seen before. */
  add(value: object): boolean {
    if (this.#few.includes(value)) return false
    if (this.#few.length < FEW) return this.#few.push(value) > 0
    const many = (this.#many ??= new Set())
    return many.size < many.add(value).size
  }
}

/** Whether a trip through JSON gives exactly what `structuredClone` would. */
export function isJsonExact(value: unknown): boolean {
  return exact(value, new Seen(), 1)
}

function exact(value: unknown, seen: Seen, depth: number): boolean {
  if (typeof value === 'string' || typeof value === 'boolean' || value === null) return true
  if (typeof value === 'number') return Number.isFinite(value) && !Object.is(value, -0)
  // An object met twice is a cycle or a shared reference, and JSON keeps neither.
  if (typeof value !== 'object' || depth > MAX_VALUE_DEPTH || !seen.add(value)) return false
  const record = value as Record<string, unknown>
  if (record.toJSON !== undefined) return false

  if (Array.isArray(value)) {
    // A hole reads as undefined and fails here; a named property fails the count below.
    for (let i = 0; i < value.length; i++) if (!exact(value[i], seen, depth + 1)) return false
    return Object.keys(value).length === value.length
  }
  const prototype: unknown = Object.getPrototypeOf(value)
  if (prototype !== Object.prototype && prototype !== null) return false
  for (const name in record) if (!exact(record[name], seen, depth + 1)) return false
  return true
}

/**
 * Throws if the value is nested too deeply. Otherwise one process could encode a value that overflows
 * the stack of another process, which decodes it from a deeper call.
 */
export function checkDepth(value: unknown, seen = new Set<object>(), depth = 1): void {
  if (typeof value !== 'object' || value === null || seen.has(value)) return
  if (depth > MAX_VALUE_DEPTH) {
    throw new CacheError(
      'ERR_CACHE_LIMIT',
      `The value is nested more than ${MAX_VALUE_DEPTH} levels deep.`,
    )
  }
  seen.add(value)
  for (const child of childrenOf(value)) checkDepth(child, seen, depth + 1)
}

function childrenOf(value: object): Iterable<unknown> {
  if (ArrayBuffer.isView(value) || types.isDate(value)) return []
  if (types.isMap(value)) return [...value.keys(), ...value.values()]
  if (types.isSet(value)) return value
  if (types.isNativeError(value)) return [value.cause]
  return Object.values(value) as unknown[]
}
