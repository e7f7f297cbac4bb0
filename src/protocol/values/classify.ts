/** Chooses, in one quick pass over a value, the cheapest encoding that keeps it whole. */
import { types } from 'node:util'
import { MAX_VALUE_DEPTH } from '../../common/limits.js'
import { keepsClass } from './built-ins.js'

/**
 * - `'json'`: a trip through JSON gives exactly what `structuredClone` would.
 * - `'plain'`: a tree of plain data that JSON would change, such as a row with a Date. V8 can take it
 *   as it is.
 * - `'other'`: anything else, which flatten.ts must go through.
 */
export type ValueKind = 'json' | 'plain' | 'other'

/** Most values hold a handful of objects, where searching an array beats building a Set. */
const FEW = 16

class Scan {
  isJson = true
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

export function classify(value: unknown): ValueKind {
  const scan = new Scan()
  try {
    if (!isPlain(value, scan, 1)) return 'other'
  } catch {
    // A getter has thrown. The slower encoding meets it again, and names its place.
    return 'other'
  }
  return scan.isJson ? 'json' : 'plain'
}

function isPlain(value: unknown, scan: Scan, depth: number): boolean {
  if (typeof value === 'string' || typeof value === 'boolean' || value === null) return true
  if (typeof value === 'number' && Number.isFinite(value) && !Object.is(value, -0)) return true
  if (typeof value !== 'object') {
    scan.isJson = false
    return typeof value !== 'function' && typeof value !== 'symbol'
  }
  // An object met twice is a cycle or a shared reference.
  if (depth > MAX_VALUE_DEPTH || !scan.add(value)) return false
  const record = value as Record<string, unknown>
  if (record.toJSON !== undefined) scan.isJson = false

  const prototype = Object.getPrototypeOf(value) as object | null
  if (Array.isArray(value)) {
    if (prototype !== Array.prototype && !keepsClass(prototype)) return false
    for (let i = 0; i < value.length; i++) {
      const item: unknown = value[i]
      // The first hole ends the scan, because a sparse array may be billions of items long.
      if ((item === undefined && !(i in value)) || !isPlain(item, scan, depth + 1)) return false
    }
    return Object.keys(value).length === value.length
  }
  if (prototype !== Object.prototype && prototype !== null) {
    scan.isJson = false
    if (prototype === Date.prototype) return types.isDate(value)
    return prototype === Buffer.prototype && ArrayBuffer.isView(value)
  }
  for (const name in record) if (!isPlain(record[name], scan, depth + 1)) return false
  return true
}
