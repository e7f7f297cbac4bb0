/**
 * The arguments of a memoized call that has no `key` option. The key spells them, and the function gets
 * a copy of just what was spelled, so its result cannot depend on anything that the key leaves out.
 */
import { randomBytes } from 'node:crypto'
import { types } from 'node:util'
import { CacheError, show } from '../../common/errors.js'
import { classNameOf, keepsClass } from '../../values/built-ins.js'

type Fields = Record<PropertyKey, unknown>

const MAX_DEPTH = 32

/**
 * Two values get the same text only if no function can tell their copies apart. So the order of fields
 * counts, as it does in a query's `sort`, and so do shared references. Throws unless the value is plain data.
 */
export function toKeyText(value: unknown, depth = 0, spelled = new Map<object, number>()): string {
  if (typeof value === 'string') return JSON.stringify(value)
  if (typeof value === 'bigint') return `${value}n`
  if (Object.is(value, -0)) return '-0'
  if (typeof value === 'number' || typeof value === 'boolean') return String(value)
  if (value === undefined || value === null) return String(value)
  if (typeof value !== 'object' || depth >= MAX_DEPTH || !isPlain(value)) {
    const message = `A key cannot be made from the argument ${show(value)}. Give memoize a key option.`
    throw new CacheError('ERR_CACHE_INVALID_KEY', message)
  }
  if (spelled.has(value)) return `*${spelled.get(value)}`
  const inner = (item: unknown): string => toKeyText(item, depth + 1, spelled)
  const fields = fieldNames(value).map(
    (name) => `${spellName(name)}:${inner((value as Fields)[name])}`,
  )
  let text = `{${fields.join()}}`
  if (Array.isArray(value) || types.isDate(value)) {
    const content = Array.isArray(value)
      ? `[${Array.from(value, inner).join()}]`
      : `Date(${value.getTime()})`
    const isOrdinary = keepsClass(Object.getPrototypeOf(value) as object | null)
    const subclass = isOrdinary ? '' : `<${inner(classNameOf(value))}>`
    text = subclass + content + (fields.length > 0 ? text : '')
  }
  // An object gets its number only now, so a cycle runs into the limit on depth.
  spelled.set(value, spelled.size)
  return text
}

function isPlain(object: object): boolean {
  if (Array.isArray(object) || types.isDate(object)) return true
  const prototype = Object.getPrototypeOf(object) as object | null
  return keepsClass(prototype) && (prototype === null || Object.getPrototypeOf(prototype) === null)
}

/** Copies a value that `toKeyText` has accepted. `structuredClone` would drop its symbol-keyed fields. */
export function copyArgument<T>(value: T, copies = new Map<object, object>()): T {
  if (typeof value !== 'object' || value === null) return value
  let copy = copies.get(value)
  if (copy) return copy as T
  if (Array.isArray(value)) copy = Array.from(value, (item: unknown) => copyArgument(item, copies))
  else copy = types.isDate(value) ? new Date(value.getTime()) : {}
  copies.set(value, copy)
  for (const name of fieldNames(value)) {
    const field = copyArgument((value as Fields)[name], copies)
    // Assigning would run the setter of `__proto__`.
    const descriptor = { value: field, writable: true, enumerable: true, configurable: true }
    Object.defineProperty(copy, name, descriptor)
  }
  const prototype = Object.getPrototypeOf(value) as object | null
  if (!keepsClass(prototype)) Object.setPrototypeOf(copy, prototype)
  return copy as T
}

/** Returns a copy of plain data, and anything else as it is. */
export function copyIfPlain(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || !isPlain(value)) return value
  try {
    toKeyText(value)
    return copyArgument(value)
  } catch {
    return value
  }
}

/** The names of the enumerable fields, but for an array's indexes. */
function fieldNames(object: object): Array<string | symbol> {
  const names = Object.keys(object)
  const symbols = Object.getOwnPropertySymbols(object).filter((symbol) =>
    Object.prototype.propertyIsEnumerable.call(object, symbol),
  )
  return [
    ...(Array.isArray(object) ? names.filter((name) => !/^\d+$/.test(name)) : names),
    ...symbols,
  ]
}

const symbolIds = new WeakMap<object, string>()

/** Only a registered symbol, such as an operator of Sequelize, means the same in another process. */
function spellName(name: string | symbol): string {
  if (typeof name === 'string') return JSON.stringify(name)
  const registered = Symbol.keyFor(name)
  if (registered !== undefined) return `Symbol(${JSON.stringify(registered)})`
  // Node 20 takes such a symbol as a weak key, though the types of ES2022 do not.
  const weak = name as unknown as object
  if (!symbolIds.has(weak)) symbolIds.set(weak, randomBytes(8).toString('hex'))
  return `Symbol#${symbolIds.get(weak)}`
}
