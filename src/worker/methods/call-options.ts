/** The options of single calls, and their conversion to the params that are sent to the owner. */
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

/** The options of a read. Each flag overrides the namespace's setting of that name, for one call. */
export interface ReadOptions<V = unknown> extends ReadParams {
  /**
   * An object that the call fills in with what it found. A read with a status always goes to the
   * owner.
   */
  status?: Status<V>
}

/**
 * The options of any write. `setMany` and `update` take only these, with no `status`, because they
 * may write more than once.
 */
export interface WriteOptions<V = unknown, K = string | number> {
  /** Milliseconds that the entry lives; 0 is for ever. Default: the namespace's `ttl`. */
  ttl?: number
  /** When the TTL began, as a `performance.now()` of this process. Default: now. */
  start?: number
  /**
   * What the entry counts towards `maxSize`. Default: the result of {@link sizeCalculation}, or else
   * the entry's bytes.
   */
  size?: number
  /** Computes the entry's size if {@link size} is not given. Default: the cache's `sizeCalculation`. */
  sizeCalculation?(this: void, value: V, key: K): number
  /** Labels by which `deleteByTag` finds the entry. They replace the tags of the key's old entry. */
  tags?: readonly string[]
  /** Keep the deadline of the entry that is replaced. Default: the namespace's `noUpdateTTL`. */
  noUpdateTTL?: boolean
  /** Call no process's `dispose` for the value that this write replaces. Default: `false`. */
  noDisposeOnSet?: boolean
}

/** The options of `set` and `setIfAbsent`. */
export interface SetOptions<V = unknown, K = string | number> extends WriteOptions<V, K> {
  /** An object that the call fills in with what it did. */
  status?: Status<V>
}

/** The options of `incr` and `decr`. */
export interface CounterOptions {
  /**
   * Milliseconds that the counter lives. It applies only when the call creates the counter; later
   * calls keep the deadline. Default: the namespace's `ttl`.
   */
  ttl?: number
  /** Labels for `deleteByTag`. Like {@link ttl}, they apply only when the call creates the counter. */
  tags?: readonly string[]
  /** An object that the call fills in. Its `remainingTTL` is from the same atomic step as the count. */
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

// `readParams` and `writeParams` return new objects, because a request is sent later, and the user
// may change or reuse the options meanwhile.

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

/** Returns the size that `sizeCalculation` gives, or undefined if the entry is measured in bytes. */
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
