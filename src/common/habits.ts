/**
 * What to write in place of the options and call shapes of other caches. Only error messages use this:
 * none of them is accepted, because the same name often has another unit or meaning elsewhere.
 * docs/migrating.md has the same advice.
 */
import { show } from './errors.js'
import { nearMatch } from './near-match.js'
import { parseDuration } from './units.js'

/** The advice applies only where `option`, one of ours, is valid. That tells a cache from a call. */
type Habit = readonly [names: string[], option: string, advice: string | Advise]
type Advise = (value: unknown) => string

const LAYERED =
  'For Redis or another store, use a LayeredCache, with redisLayer({ url }) for Redis.'
const SET_IF_ABSENT = 'Call setIfAbsent(key, value).'
const SET_IF_PRESENT = 'Call update(key, (old) => (old === undefined ? undefined : value)).'

/** Converts a number, or text such as `'60'` or `'5m'`. `scale` is the milliseconds in a bare 1. */
function toMilliseconds(value: unknown, scale: number): number | undefined {
  if (typeof value === 'string' && /[a-z]/i.test(value)) return parseDuration(value)
  const amount = typeof value === 'string' && value.trim() !== '' ? Number(value) : value
  if (typeof amount !== 'number' || !(amount >= 0)) return undefined
  return Number((amount * scale).toFixed(3))
}

const fromSeconds: Advise = (value) =>
  `Use ttl: ${toMilliseconds(value, 1000) ?? 'seconds * 1000'}, as times here are milliseconds.`

const fromMilliseconds =
  (option: string): Advise =>
  (value) =>
    `Use ${option}: ${toMilliseconds(value, 1) ?? 'milliseconds'}.`

/** For a time that is seconds in some libraries and milliseconds in others. */
const fromEitherUnit: Advise = (value) => {
  const [ms, seconds] = [toMilliseconds(value, 1), toMilliseconds(value, 1000)]
  if (ms === seconds) return `Use { ttl: ${ms ?? 'milliseconds'} }.`
  return `Use { ttl: ${seconds} } if that is seconds, or { ttl: ${ms} } if it is milliseconds.`
}

const renamed =
  (option: string): Advise =>
  (value) =>
    ['boolean', 'number', 'string'].includes(typeof value)
      ? `Use ${option}: ${show(value)}.`
      : `Use ${option}.`

/** node-redis 5 writes `{ expiration: { type: 'EX', value: 60 } }`. */
const fromExpiration: Advise = (expiration) => {
  const { type = expiration, value } = Object(expiration) as Record<string, unknown>
  return adviseOnOption(String(type), value, ['ttl', 'noUpdateTTL']) ?? fromEitherUnit(expiration)
}

const HABITS: Habit[] = [
  // node-cache, and libraries that borrow its names
  [['stdTTL', 'ttlSeconds', 'defaultExpiration'], 'ttl', fromSeconds],
  [
    ['checkperiod'],
    'ttlAutopurge',
    (period) =>
      period === 0
        ? 'Leave it out: by default, an expired entry is dropped when it is read or evicted.'
        : 'Use ttlAutopurge: true, which drops each entry as it expires.',
  ],
  [
    ['deleteOnExpire'],
    'noDeleteOnStaleGet',
    (deletes) =>
      deletes
        ? 'Leave it out: that is the default.'
        : 'Use allowStale: true and noDeleteOnStaleGet: true.',
  ],
  [['useClones', 'useClone', 'shouldCloneBeforeSet'], 'clone', renamed('clone')],
  [
    ['maxKeys', 'maxItems', 'maxEntries', 'lruSize', 'capacity', 'limit'],
    'max',
    (count) => renamed('max')(count === -1 ? 0 : count),
  ],
  [['forceString'], 'serializer', 'Leave it out: values keep their types.'],
  [['enableLegacyCallbacks'], 'failsafe', 'Leave it out: every method returns a promise.'],

  // lru-cache and quick-lru
  [['maxAge', 'ttlMs'], 'ttl', fromMilliseconds('ttl')],
  [['stale'], 'allowStale', renamed('allowStale')],
  [
    ['length'],
    'sizeCalculation',
    'Use sizeCalculation, with maxSize as the bound in place of max.',
  ],
  [['fetchContext'], 'context', 'Use context.'],
  [['fetchContext'], 'fetchMethod', 'Use fetch(key, { context }).'],
  [
    ['ttlResolution', 'perf', 'backgroundFetchSize'],
    'max',
    'Leave it out: it has no meaning here.',
  ],
  [
    ['onEviction'],
    'dispose',
    "Use dispose(value, key, reason), or the 'evict' and 'expire' events.",
  ],

  // cache-manager and Keyv
  [['refreshThreshold'], 'refreshAhead', fromMilliseconds('refreshAhead')],
  [['isCacheableValue'], 'isValue', 'Use isValue.'],
  [['isCacheableValue'], 'fetchMethod', 'Return undefined from a loader to store nothing.'],
  [['store', 'stores', 'uri', 'url', 'host', 'port', 'socket'], 'autostart', LAYERED],
  [['store', 'stores'], 'cooldown', 'Give the layers as the first argument.'],
  [['serialize', 'deserialize'], 'serializer', 'Use serializer: { stringify, parse }.'],
  [['throwOnErrors'], 'failsafe', (throws) => renamed('failsafe')(throws ? 'reject' : 'resolve')],
  [['keyPrefix'], 'prefix', renamed('prefix')],
  [['keyPrefix', 'prefix'], 'namespace', renamed('namespace')],

  // node-redis and ioredis
  [['EX'], 'ttl', fromSeconds],
  [['PX'], 'ttl', fromMilliseconds('ttl')],
  [['EXAT'], 'ttl', 'Use ttl: seconds * 1000 - Date.now(), the milliseconds that are left.'],
  [
    ['PXAT', 'expires', 'expiresAt'],
    'ttl',
    'Use ttl: time - Date.now(), the milliseconds that are left.',
  ],
  [['KEEPTTL'], 'noUpdateTTL', 'Use noUpdateTTL: true.'],
  [['NX'], 'tags', SET_IF_ABSENT],
  [['XX'], 'tags', SET_IF_PRESENT],
  [['condition'], 'tags', (condition) => (condition === 'XX' ? SET_IF_PRESENT : SET_IF_ABSENT)],
  [['expiration'], 'ttl', fromExpiration],
  [['expire', 'expiresIn', 'expiry'], 'ttl', fromEitherUnit],
  [
    ['uri', 'host', 'port', 'socket'],
    'url',
    "Use url: 'redis://host:port', or give your own client.",
  ],
]

/** Says what to write for an unknown option, where the valid options are `known`. */
export function adviseOnOption(name: string, value: unknown, known: string[]): string | undefined {
  const habits = HABITS.filter(([, option]) => known.includes(option))
  const meant = nearMatch(name, [...known, ...habits.flatMap(([names]) => names)])
  if (meant === undefined) return undefined
  if (known.includes(meant)) return `Did you mean ${meant}?`
  const [, , advice] = habits.find(([names]) => names.includes(meant))!
  return typeof advice === 'string' ? advice : advice(value)
}

/** Says what to write for an argument that stands where an object of the `known` options belongs. */
export function adviseOnShape(given: unknown, known: string[]): string | undefined {
  if (typeof given === 'function') {
    return known.includes('key')
      ? 'A function goes in an option, such as { key: fn }.'
      : 'There are no callbacks: await the result.'
  }
  if (typeof given === 'number' && known.includes('max')) return `Use { max: ${given} }.`
  if (typeof given === 'string') {
    if (given.includes('://')) return known.includes('url') ? 'Use { url }.' : LAYERED
    const option = ['namespace', 'name'].find((name) => known.includes(name))
    if (option) return `Use { ${option}: ${show(given)} }.`
    // ioredis writes set(key, value, 'EX', 60).
    if (/^(EX|PX|EXAT|PXAT|KEEPTTL|NX|XX)$/i.test(given))
      return adviseOnOption(given, undefined, known)
  }
  if (!known.includes('ttl')) return undefined
  return toMilliseconds(given, 1) === undefined
    ? 'An example is { ttl: 1000 }.'
    : fromEitherUnit(given)
}
