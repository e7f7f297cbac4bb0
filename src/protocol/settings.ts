import { cronProblem } from '../common/cron/cron.js'
import { DEFAULT_MAX_SIZE } from '../common/limits.js'
import { BOUND, DURATION, FLAG, oneOf, type Schema } from '../common/validate.js'

/**
 * A namespace's settings, which the owner keeps. The last explicit value wins, whichever process gave
 * it.
 */
export interface Settings {
  /** The most entries to keep. The default, 0, sets no bound. Nothing is allocated up front. */
  max: number
  /**
   * The most that the entries' sizes may add up to. An entry's size is the bytes of its key and value
   * plus 80, unless `size` or `sizeCalculation` gives another. The default is 256 MiB if `max` is not
   * set, and otherwise no bound. `Infinity` removes the bound.
   */
  maxSize: number
  /** An entry larger than this, or than `maxSize`, is not stored. The default, 0, sets no bound. */
  maxEntrySize: number
  /**
   * Which entry a full namespace evicts. `'lru'`, the default, takes the least recently used.
   * `'s3-fifo'` favours keys that are used repeatedly, so that a crawler's one-time keys cannot flush
   * them. With it, listings are not in order of use.
   */
  policy?: 'lru' | 's3-fifo'
  /** The lifetime in milliseconds of entries that are set from now on. The default, 0, means no expiry. */
  ttl: number
  /** Reads return an expired value that is still in the cache. Default: `false`. */
  allowStale: boolean
  /** `get` leaves an expired entry in place. Default: `false`. */
  noDeleteOnStaleGet: boolean
  /** `get` restarts the entry's TTL. Default: `false`. */
  updateAgeOnGet: boolean
  /** `has` restarts the entry's TTL. Default: `false`. */
  updateAgeOnHas: boolean
  /** Setting a key that already exists keeps its expiry time. Default: `false`. */
  noUpdateTTL: boolean
  /** Entries are dropped as they expire, rather than when next read. Default: `false`. */
  ttlAutopurge: boolean
  /**
   * A cron expression, with optional seconds, for when to drop expired entries. Default: `false`
   * (never).
   */
  prune: string | false
}

export type SettingName = keyof Settings

/**
 * The explicit settings, each with the time at which it was given. Every client keeps a copy and sends
 * it to the next owner. That owner takes the latest value of each setting, so the order in which the
 * clients reconnect does not matter.
 */
export type StampedSettings = { [Name in SettingName]?: [value: Settings[Name], stamp: number] }

export const SETTING_SCHEMA: Schema<Settings> = {
  max: BOUND,
  maxSize: BOUND,
  maxEntrySize: BOUND,
  policy: oneOf('lru', 's3-fifo'),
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

/** For a side without the feature `policy`. An owner of release 0.1.0 refuses a setting that it lacks. */
export function withoutPolicy<T extends { policy?: unknown }>(settings: T): T {
  return { ...settings, policy: undefined }
}

export function unstamp(stamped: StampedSettings): Partial<Settings> {
  return Object.fromEntries(Object.entries(stamped).map(([name, [value]]) => [name, value]))
}

export function withDefaults(explicit: Partial<Settings>): Settings {
  const settings: Settings = {
    max: 0,
    maxSize: 0,
    maxEntrySize: 0,
    policy: 'lru',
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
