/** The options of single calls, and what of them goes to the owner. */
import { CacheError, show } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import {
  DURATION,
  FINITE,
  FLAG,
  FUNCTION,
  OBJECT,
  type Schema,
  SIZE,
  TAGS,
} from '../../common/validate.js'
import { READ_SCHEMA } from '../../protocol/guards.js'
import type { ReadParams, WriteParams } from '../../protocol/messages.js'
import type { Status } from './status-fields.js'

/** Each flag overrides the namespace's setting of that name, for one call. */
export interface ReadOptions<V = unknown> extends ReadParams {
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

/** The part of a client that gives entries their sizes. */
interface Measurer {
  readonly options: Pick<AnySetOptions, 'sizeCalculation'>
}

export type AnySetOptions = SetOptions<unknown, unknown>

export const WRITE_OPTIONS: Schema<WriteOptions<unknown, unknown>> = {
  ttl: DURATION,
  start: FINITE,
  size: SIZE,
  sizeCalculation: FUNCTION,
  tags: TAGS,
  noUpdateTTL: FLAG,
  noDisposeOnSet: FLAG,
}
export const SET_OPTIONS: Schema<AnySetOptions> = { ...WRITE_OPTIONS, status: OBJECT }
export const READ_OPTIONS: Schema<ReadOptions> = { ...READ_SCHEMA, status: OBJECT }
export const COUNTER_OPTIONS: Schema<CounterOptions> = { ttl: DURATION, tags: TAGS, status: OBJECT }

// The results are objects of our own, since a call is sent later and the caller may reuse theirs.

export function readParams(options: ReadParams | undefined): ReadParams | undefined {
  if (options === undefined) return undefined
  const { allowStale, noDeleteOnStaleGet, updateAgeOnGet, updateAgeOnHas } = options
  return { allowStale, noDeleteOnStaleGet, updateAgeOnGet, updateAgeOnHas }
}

export function writeParams(
  client: Measurer,
  key: Key,
  value: unknown,
  options: AnySetOptions | undefined,
): WriteParams | undefined {
  const size = options?.size ?? sizeOf(client, key, value, options)
  if (options === undefined) return size === undefined ? undefined : { size }
  const { ttl, start, tags, noUpdateTTL, noDisposeOnSet } = options
  const age = start === undefined ? undefined : performance.now() - start
  return { ttl, age, size, tags: tags && [...new Set(tags)], noUpdateTTL, noDisposeOnSet }
}

/** Undefined if the entry is measured in bytes. */
export function sizeOf(
  client: Measurer,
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
