/** Converts the old package's options to namespace settings, and throws its errors for invalid ones. */
import { checkOptions } from '../common/validate.js'
import type { WriteParams } from '../protocol/messages.js'
import { SETTING_SCHEMA, type Settings } from '../protocol/settings.js'

/** The options of lru-cache-for-clusters-as-promised. */
export interface Options {
  /** The name under which processes share the cache. Default: `'default'`. */
  namespace?: string
  /** Milliseconds that a worker waits for an answer. Default: 100. */
  timeout?: number
  /** Whether a call that times out resolves to `undefined` or rejects. Default: `'resolve'`. */
  failsafe?: 'resolve' | 'reject'
  /** The most entries. Default: no bound. */
  max?: number
  /** The TTL of entries, in milliseconds. Default: none. */
  maxAge?: number
  /** Return an expired value once before it is removed. Default: `false`. */
  stale?: boolean
  /** Restart an entry's TTL each time `get` reads it. Default: `false`. */
  updateAgeOnGet?: boolean
  /** A cron schedule on which expired entries are dropped; `false` cancels it. Default: no schedule. */
  prune?: string | false
  /** Decodes values for `getObject` and `mGetObjects`. Default: `JSON.parse`. */
  parse?(this: void, text: string): unknown
  /** Encodes values for `setObject` and `mSetObjects`. Default: `JSON.stringify`. */
  stringify?(this: void, value: unknown): string
}

export function toMax(max: unknown): number {
  if (typeof max !== 'number' || max < 0) throw new TypeError('max must be a non-negative number')
  return max > 0 && max < Number.MAX_SAFE_INTEGER ? Math.max(Math.floor(max), 1) : 0
}

export function toTTL(maxAge: unknown): number {
  if (typeof maxAge !== 'number') throw new TypeError('maxAge must be a non-negative number')
  return maxAge < 0 ? Number.MIN_VALUE : maxAge || 0
}

export function toWriteParams(maxAge: unknown): WriteParams | undefined {
  if (!maxAge) return undefined
  if (typeof maxAge !== 'number') throw new TypeError('maxAge must be a number')
  return maxAge > 0 ? { ttl: maxAge } : { ttl: 1, age: 2 }
}

export function toSettings(options: Options): Partial<Settings> {
  const { max, maxAge, stale, updateAgeOnGet, prune } = options
  const settings: Partial<Settings> = {}
  if (max !== undefined) settings.max = toMax(max)
  toWriteParams(maxAge)
  if (maxAge !== undefined) settings.ttl = toTTL(maxAge)
  if (stale !== undefined) settings.allowStale = Boolean(stale)
  if (updateAgeOnGet !== undefined) settings.updateAgeOnGet = Boolean(updateAgeOnGet)
  if (prune !== undefined) settings.prune = prune ? fromCron1(prune) : false
  checkOptions<Partial<Settings>>(settings, SETTING_SCHEMA)
  return settings
}

const LAST_OF_FIELD = [59, 59, 23, 31, 11, 6]
const MONTH = 4

/**
 * Translates a schedule written for version 1 of `cron`, which the old package used. That version
 * counts months from 0, and reads `a/n` as "from a on, every n".
 */
function fromCron1(expression: string): string {
  const fields = typeof expression === 'string' ? expression.trim().split(/\s+/) : []
  if (fields.length !== 5 && fields.length !== 6) return expression
  const translated = fields.map((field, i) => {
    const place = i + 6 - fields.length
    const ranged = field.replace(/(?<=^|,)(\d+)(?=\/)/g, `$1-${LAST_OF_FIELD[place]}`)
    return place === MONTH
      ? ranged.replace(/(?<![/\d])\d+/g, (month) => `${Number(month) + 1}`)
      : ranged
  })
  return translated.join(' ')
}
