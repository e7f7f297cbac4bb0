/** The options of single calls, and what of them goes to the owner. */
import type { Key } from '../protocol/entry.js'
import { CacheError, show } from '../protocol/errors.js'
import { READ_RULES } from '../protocol/guards.js'
import type { ReadRules, WriteRules } from '../protocol/messages.js'
import {
  checkOptions,
  DURATION,
  FINITE,
  FLAG,
  FUNCTION,
  OBJECT,
  type Rules,
  SIZE,
  TAGS,
} from '../protocol/rules.js'
import type { Client } from './client.js'
import type { Status } from './status.js'

/** Each flag overrides the namespace's setting of that name, for one call. */
export interface ReadOptions<V = unknown> extends ReadRules {
  status?: Status<V>
}

/** The methods that write many entries, or one many times, have no one status. */
export interface WriteOptions<V = unknown, K = string | number> {
  /** Milliseconds that the entry lives; 0 is for ever. Default: the namespace's `ttl`. */
  ttl?: number
  /** When the TTL began, as a `performance.now()` of this process. Default: now. */
  start?: number
  /** What the entry counts towards `maxSize`, in place of its bytes. */
  size?: number
  sizeCalculation?(this: void, value: V, key: K): number
  /** For `deleteByTag`. They replace those of the entry that was there. */
  tags?: readonly string[]
  /** Keep the deadline of the entry that is replaced. */
  noUpdateTTL?: boolean
  /** No process's `dispose` is called for the value that this replaces. */
  noDisposeOnSet?: boolean
}

export interface SetOptions<V = unknown, K = string | number> extends WriteOptions<V, K> {
  status?: Status<V>
}

export interface CounterOptions {
  /** Applies when the counter is made, as `tags` does. Later calls keep its deadline. */
  ttl?: number
  tags?: readonly string[]
  /** Gets the counter's `remainingTTL`, from the same atomic step as the count. */
  status?: Status<number>
}

export type AnySetOptions = SetOptions<unknown, unknown>

export const WRITE_OPTIONS: Rules<WriteOptions<unknown, unknown>> = {
  ttl: DURATION,
  start: FINITE,
  size: SIZE,
  sizeCalculation: FUNCTION,
  tags: TAGS,
  noUpdateTTL: FLAG,
  noDisposeOnSet: FLAG,
}
export const SET_OPTIONS: Rules<AnySetOptions> = { ...WRITE_OPTIONS, status: OBJECT }
export const READ_OPTIONS: Rules<ReadOptions> = { ...READ_RULES, status: OBJECT }
export const COUNTER_OPTIONS: Rules<CounterOptions> = { ttl: DURATION, tags: TAGS, status: OBJECT }

export function checked<T>(options: unknown, rules: Rules<T>): T | undefined {
  if (options !== undefined) checkOptions(options, rules)
  return options
}

// The results are objects of our own, since a call is sent later and the caller may reuse theirs.

export function readRules(options: ReadRules | undefined): ReadRules | undefined {
  if (options === undefined) return undefined
  const { allowStale, noDeleteOnStaleGet, updateAgeOnGet, updateAgeOnHas } = options
  return { allowStale, noDeleteOnStaleGet, updateAgeOnGet, updateAgeOnHas }
}

export function writeRules(
  client: Client,
  key: Key,
  value: unknown,
  options: AnySetOptions | undefined,
): WriteRules | undefined {
  const size = options?.size ?? sizeOf(client, key, value, options)
  if (options === undefined) return size === undefined ? undefined : { size }
  const { ttl, start, tags, noUpdateTTL, noDisposeOnSet } = options
  const age = start === undefined ? undefined : performance.now() - start
  return { ttl, age, size, tags: tags && [...new Set(tags)], noUpdateTTL, noDisposeOnSet }
}

/** Undefined if the entry is measured in bytes. */
export function sizeOf(
  client: Client,
  key: Key,
  value: unknown,
  options?: AnySetOptions,
): number | undefined {
  const calculate = options?.sizeCalculation ?? client.options.sizeCalculation
  if (calculate === undefined || value === undefined) return undefined
  const size = calculate(value, key)
  const expected = SIZE(size)
  if (!expected) return size
  const message = `Key ${show(key)}: sizeCalculation must return ${expected}; got ${show(size)}.`
  throw new CacheError('ERR_CACHE_INVALID_VALUE', message)
}
