/** The options of single calls, and what of them goes to the owner. */
import { READ_RULES } from '../protocol/guards.js'
import type { ReadRules, WriteRules } from '../protocol/messages.js'
import { checkOptions, DURATION, FINITE, FLAG, type Rules, SIZE } from '../protocol/rules.js'

/** Each overrides the namespace's setting of that name, for one call. */
export type ReadOptions = ReadRules

export interface SetOptions {
  /** Milliseconds that the entry lives; 0 is for ever. Default: the namespace's `ttl`. */
  ttl?: number
  /** When the TTL began, as a `performance.now()` of this process. Default: now. */
  start?: number
  /** What the entry counts towards `maxSize`, in place of its bytes. */
  size?: number
  /** Keep the deadline of the entry that is replaced. */
  noUpdateTTL?: boolean
}

export interface CounterOptions {
  /** Applies when the counter is made. Later calls keep its deadline. */
  ttl?: number
}

const SET_RULES: Rules<SetOptions> = {
  ttl: DURATION,
  start: FINITE,
  size: SIZE,
  noUpdateTTL: FLAG,
}

const COUNTER_RULES: Rules<CounterOptions> = { ttl: DURATION }

// The results are objects of our own, since a call is sent later and the caller may reuse theirs.

export function readRules(options: ReadOptions | undefined): ReadRules | undefined {
  if (options === undefined) return undefined
  checkOptions(options, READ_RULES)
  const { allowStale, noDeleteOnStaleGet, updateAgeOnGet, updateAgeOnHas } = options
  return { allowStale, noDeleteOnStaleGet, updateAgeOnGet, updateAgeOnHas }
}

export function writeRules(options: SetOptions | undefined): WriteRules | undefined {
  if (options === undefined) return undefined
  checkOptions(options, SET_RULES)
  const { ttl, start, size, noUpdateTTL } = options
  const age = start === undefined ? undefined : performance.now() - start
  return { ttl, age, size, noUpdateTTL }
}

export function counterRules(options: CounterOptions | undefined): WriteRules | undefined {
  if (options === undefined) return undefined
  checkOptions(options, COUNTER_RULES)
  return { ttl: options.ttl }
}
