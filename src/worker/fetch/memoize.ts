import { types } from 'node:util'
import { digest } from '../../common/digest.js'
import { CacheError, show } from '../../common/errors.js'
import {
  checkArgument,
  checked,
  FUNCTION,
  invalidOption,
  type Schema,
} from '../../common/validate.js'
import type { Client } from '../client.js'
import { fetch } from './fetch.js'
import { FETCH_OPTIONS, type FetchOptions } from './options.js'

/**
 * The options of `memoize`: those of `fetch` except `status` and `context`, and a {@link key}
 * function.
 */
export interface MemoizeOptions<
  Args extends unknown[],
  V = unknown,
  K = string | number,
> extends Omit<FetchOptions<V, K>, 'status' | 'context'> {
  /**
   * Returns the cache key for these arguments. By default the key is made of the function's name, a
   * hash of its source, and the arguments, which must then be plain data. The function gets its
   * `this` only if this option is given.
   */
  key?: (...args: Args) => K
}

type AnyFunction = (this: unknown, ...args: unknown[]) => unknown
type AnyOptions = MemoizeOptions<unknown[], unknown, unknown>

const MAX_DEPTH = 32
const OPTIONS = Object.fromEntries([
  ...Object.entries(FETCH_OPTIONS).filter(([name]) => name !== 'status' && name !== 'context'),
  ['key', FUNCTION],
]) as Schema<AnyOptions>

/** For each cache, the function that each default prefix stands for. */
const prefixes = new WeakMap<Client, Map<string, AnyFunction>>()

export function memoize(client: Client, fn: AnyFunction, given: unknown): AnyFunction {
  checkArgument('fn', fn, FUNCTION)
  const { key, ...options } = checked(given, OPTIONS) ?? {}
  if (key) {
    return async function memoized(...args) {
      return fetch(client, key(...args), () => fn.apply(this, args), options)
    }
  }
  const keyOf = defaultKey(client, fn)
  // The result must depend only on what is in the key. So `fn` gets no `this`, and gets a copy of the
  // arguments, which the caller may change before `fn` runs.
  return async (...args) => {
    const key = keyOf(...args)
    const own = args.map((arg) => (typeof arg === 'object' && arg ? structuredClone(arg) : arg))
    return fetch(client, key, () => fn(...own), options)
  }
}

/** A default key must be the same in every process, and differ between functions in one namespace. */
function defaultKey(client: Client, fn: AnyFunction): (...args: unknown[]) => string {
  const prefix = `${fn.name}@${digest(Function.prototype.toString.call(fn), 8)}`
  const known = prefixes.get(client) ?? new Map<string, AnyFunction>()
  if ((known.get(prefix) ?? fn) !== fn) {
    throw invalidOption(
      `This cache already memoizes another function with the name and source of ${show(fn)}, ` +
        'and the two would share their results. Give each a key option.',
    )
  }
  prefixes.set(client, known.set(prefix, fn))
  return (...args) => prefix + toKeyText(args, 0)
}

/** Two values get the same text only if they are equal. */
function toKeyText(value: unknown, depth: number): string {
  if (typeof value === 'string') return JSON.stringify(value)
  if (typeof value === 'bigint') return `${value}n`
  if (typeof value === 'number' || typeof value === 'boolean') return String(value)
  if (value === undefined || value === null) return String(value)
  if (types.isDate(value)) return `Date(${value.getTime()})`
  if (typeof value === 'object' && depth < MAX_DEPTH) {
    const inner = (item: unknown): string => toKeyText(item, depth + 1)
    if (Array.isArray(value)) return `[${Array.from(value, inner).join()}]`
    const prototype = Object.getPrototypeOf(value) as object | null
    if (prototype === null || Object.getPrototypeOf(prototype) === null) {
      const fields = Object.entries(value).map(([name, item]) => `${inner(name)}:${inner(item)}`)
      return `{${fields.sort().join()}}`
    }
  }
  const message = `A key cannot be made from the argument ${show(value)}. Give memoize a key option.`
  throw new CacheError('ERR_CACHE_INVALID_KEY', message)
}
