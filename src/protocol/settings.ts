import { cronProblem } from '../common/cron/cron.js'
import { DEFAULT_MAX_SIZE } from '../common/limits.js'
import { BOUND, DURATION, FLAG, type Schema } from '../common/validate.js'

/** What the owner holds for a namespace. The last explicit value wins, whichever process gave it. */
export interface Settings {
  /** The most entries. 0, the default, is no bound. Nothing is allocated up front. */
  max: number
  /**
   * The most bytes (key, value and 80 an entry), or units of `size` and `sizeCalculation`.
   * 256 MiB if neither this nor `max` is given; `Infinity` lifts that.
   */
  maxSize: number
  /** An entry larger than this, or than `maxSize`, is not stored. 0, the default, is no bound. */
  maxEntrySize: number
  /** Milliseconds that entries set from now on live. 0, the default, is for ever. */
  ttl: number
  /** Reads return an expired value that is still there. */
  allowStale: boolean
  /** `get` leaves an expired entry in place. */
  noDeleteOnStaleGet: boolean
  /** `get` restarts the entry's TTL. */
  updateAgeOnGet: boolean
  /** `has` restarts the entry's TTL. */
  updateAgeOnHas: boolean
  /** Setting a key that is there keeps its deadline. */
  noUpdateTTL: boolean
  /** Entries are dropped as they expire, rather than when next read. */
  ttlAutopurge: boolean
  /** A cron expression, with optional seconds, on which expired entries are dropped. */
  prune: string | false
}

export type SettingName = keyof Settings

/**
 * The explicit settings, each with the time at which it was given. Every client keeps a copy for
 * the next owner, which takes the latest of each, in whatever order the clients come back.
 */
export type StampedSettings = { [Name in SettingName]?: [value: Settings[Name], stamp: number] }

export const SETTING_SCHEMA: Schema<Settings> = {
  max: BOUND,
  maxSize: BOUND,
  maxEntrySize: BOUND,
  ttl: DURATION,
  allowStale: FLAG,
  noDeleteOnStaleGet: FLAG,
  updateAgeOnGet: FLAG,
  updateAgeOnHas: FLAG,
  noUpdateTTL: FLAG,
  ttlAutopurge: FLAG,
  prune(value) {
    if (value === false) return undefined
    if (typeof value !== 'string' || value.length > 256) return 'a cron expression or false'
    const problem = cronProblem(value)
    return problem && `a valid cron expression (${problem})`
  },
}

export const SETTING_NAMES = Object.keys(SETTING_SCHEMA) as SettingName[]

/** The settings among `options` that were given, in an object of their own. */
export function pickSettings(options: Partial<Settings>): Partial<Settings> {
  const given = SETTING_NAMES.filter((name) => options[name] !== undefined)
  return Object.fromEntries(given.map((name) => [name, options[name]]))
}

export function unstamp(stamped: StampedSettings): Partial<Settings> {
  return Object.fromEntries(Object.entries(stamped).map(([name, [value]]) => [name, value]))
}

export function withDefaults(explicit: Partial<Settings>): Settings {
  const settings: Settings = {
    max: 0,
    maxSize: 0,
    maxEntrySize: 0,
    ttl: 0,
    allowStale: false,
    noDeleteOnStaleGet: false,
    updateAgeOnGet: false,
    updateAgeOnHas: false,
    noUpdateTTL: false,
    ttlAutopurge: false,
    prune: false,
    ...explicit,
  }
  if (!settings.max && !settings.maxSize) settings.maxSize = DEFAULT_MAX_SIZE
  return settings
}
