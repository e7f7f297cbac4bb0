/** Carries the plain fields of a loader's error, such as `status`, to the waiters in other processes. */
import { types } from 'node:util'
import { Codec } from '../../values/codec.js'

const MAX_DEPTH = 8
/** Roughly the most characters that one field may take, and that all of them may. */
const FIELD_BUDGET = 64 * 1024
const TOTAL_BUDGET = 4 * FIELD_BUDGET
const ITEM_COST = 16

/** The built-in codec, because a user's serializer may know only the cache's values. */
export const fieldCodec = new Codec()

/** Returns undefined if the error has no plain fields besides those that are always sent. */
export function encodeFields(thrown: unknown, alwaysSent: object): string | undefined {
  if (typeof thrown !== 'object' || thrown === null) return undefined
  try {
    const fields: Array<[string, unknown]> = []
    let left = TOTAL_BUDGET
    for (const name of fieldNames(thrown)) {
      if ((alwaysSent as Record<string, unknown>)[name] !== undefined) continue
      const allowed = Math.min(left, FIELD_BUDGET)
      const budget = { left: allowed - name.length }
      const value = plainPart(read(thrown, name), [thrown], budget)
      if (value === undefined || budget.left < 0) continue
      fields.push([name, value])
      left -= allowed - budget.left
    }
    return fields.length > 0 ? (fieldCodec.encode(fields) as string) : undefined
  } catch {
    // A proxy can refuse to be inspected. The waiters still get the name, message and code.
    return undefined
  }
}

export function restoreFields(error: Error, encoded: string | undefined): Error {
  try {
    for (const [name, value] of (fieldCodec.decode(encoded) ?? []) as Array<[string, unknown]>) {
      const field = { value, writable: true, enumerable: true, configurable: true }
      Object.defineProperty(error, name, field)
    }
  } catch {
    // Another runtime's format may be unreadable here. The loader's error matters more than that one.
  }
  return error
}

/** Includes inherited fields and getters: http-errors, for one, keeps `status` on a prototype. */
function fieldNames(error: object): Set<string> {
  const names = new Set<string>()
  let holder: object | null = error
  do {
    for (const name of Object.getOwnPropertyNames(holder)) names.add(name)
    holder = Object.getPrototypeOf(holder) as object | null
  } while (holder && Object.getPrototypeOf(holder) !== null)
  names.delete('stack')
  return names
}

function read(holder: object, name: string): unknown {
  try {
    return (holder as Record<string, unknown>)[name]
  } catch {
    return undefined
  }
}

/** Copies a value without its functions, cycles and class instances. An inner error becomes a record. */
function plainPart(value: unknown, parents: object[], budget: { left: number }): unknown {
  budget.left -= ITEM_COST + (typeof value === 'string' ? value.length : 0)
  if (budget.left < 0 || typeof value === 'function' || typeof value === 'symbol') return undefined
  if (typeof value !== 'object' || value === null) return value
  if (types.isDate(value)) return new Date(value.getTime())
  if (parents.length > MAX_DEPTH || parents.includes(value)) return undefined

  const inner = (item: unknown): unknown => plainPart(item, [...parents, value], budget)
  if (Array.isArray(value)) return Array.from(value.slice(0, FIELD_BUDGET), inner)
  const prototype = Object.getPrototypeOf(value) as object | null
  const isError = value instanceof Error || types.isNativeError(value)
  if (!isError && prototype !== null && Object.getPrototypeOf(prototype) !== null) return undefined
  const fields = [...fieldNames(value)].map((name): [string, unknown] => {
    budget.left -= name.length
    return [name, inner(read(value, name))]
  })
  return Object.fromEntries(fields.filter(([, item]) => item !== undefined))
}
