/** What the owner accepts as arguments from a socket. Handlers trust whatever passes. */
import { HOLD_MODES, type HoldMode } from '../common/holds.js'
import type { Key } from '../common/keys.js'
import {
  MAX_COMPAT_KEY_LENGTH,
  MAX_KEY_LENGTH,
  MAX_VALUE_BYTES,
  PAGE_ITEMS,
} from '../common/limits.js'
import {
  DURATION,
  FINITE,
  FLAG,
  isCount,
  isRecord,
  oneOf,
  rule,
  type Rule,
  type Schema,
  SIZE,
  TAGS,
  WAIT,
} from '../common/validate.js'
import { type Condition, CONDITIONS } from './holds.js'
import {
  type FetchParams,
  type LoadError,
  type ReadKind,
  type ReadParams,
  type ScanParams,
  type Topic,
  TOPICS,
  type WriteParams,
} from './messages.js'
import { SETTING_SCHEMA, type Settings, type StampedSettings } from './settings.js'
import type { Stored } from './entry.js'

export type Guard<T> = (value: unknown) => value is T

export const optional =
  <T>(guard: Guard<T>): Guard<T | undefined> =>
  (value): value is T | undefined =>
    value === undefined || guard(value)

export const page =
  <T>(guard: Guard<T>): Guard<T[]> =>
  (value): value is T[] =>
    Array.isArray(value) && value.length <= PAGE_ITEMS && value.every(guard)

const passes =
  <T>(check: Rule): Guard<T> =>
  (value): value is T =>
    check(value) === undefined

function record<T>(schema: Schema<T>, ...required: Array<keyof T & string>): Guard<T> {
  return (value): value is T => {
    if (!isRecord(value)) return false
    for (const name in value) {
      if (!Object.hasOwn(schema, name) || schema[name as keyof T](value[name])) return false
    }
    return required.every((name) => name in value)
  }
}

export const text = (value: unknown): value is string =>
  typeof value === 'string' && value.length <= MAX_KEY_LENGTH
export const key: Guard<Key> = (value): value is Key =>
  typeof value === 'string' ? value.length <= MAX_COMPAT_KEY_LENGTH : typeof value === 'number'
export const value = (item: unknown): item is Stored =>
  typeof item === 'number' || (typeof item === 'string' && item.length <= MAX_VALUE_BYTES + 1)
export const number = (item: unknown): item is number => typeof item === 'number'
export const int32 = (item: unknown): item is number =>
  typeof item === 'number' && (item | 0) === item
export const finite = passes<number>(FINITE)
export const count = isCount
export const duration = passes<number>(DURATION)
export const flag = passes<boolean>(FLAG)
export const readKind = passes<ReadKind>(oneOf('get', 'peek', 'has'))
export const holdMode = passes<HoldMode>(oneOf(...HOLD_MODES))
export const condition = passes<Condition>(oneOf(...CONDITIONS))
export const topic = passes<Topic>(oneOf(...TOPICS))

export const READ_SCHEMA: Schema<ReadParams> = {
  allowStale: FLAG,
  noDeleteOnStaleGet: FLAG,
  updateAgeOnGet: FLAG,
  updateAgeOnHas: FLAG,
}
export const readParams = optional(record(READ_SCHEMA))

export const writeParams = optional(
  record<WriteParams>({
    ttl: DURATION,
    age: FINITE,
    size: SIZE,
    tags: TAGS,
    noUpdateTTL: FLAG,
    noDisposeOnSet: FLAG,
    version: FINITE,
  }),
)

export const scanParams = record<ScanParams>(
  {
    listing: oneOf('keys', 'values', 'entries', 'details'),
    oldestFirst: FLAG,
    allowStale: FLAG,
    prefix: rule('a string', text),
  },
  'listing',
)

export const fetchParams = record<FetchParams>(
  {
    timeout: WAIT,
    refreshAhead: DURATION,
    allowStale: FLAG,
    updateAgeOnGet: FLAG,
    forceRefresh: FLAG,
    tags: TAGS,
    copy: FLAG,
    report: FLAG,
  },
  'timeout',
)

export const loadError = record<LoadError>(
  {
    name: rule('a string', text),
    message: rule('a string', text),
    code: rule('a string or a number', key),
  },
  'name',
  'message',
)

export const settings = record<Partial<Settings>>(SETTING_SCHEMA)

export const stampedSettings = (stamped: unknown): stamped is StampedSettings =>
  isRecord(stamped) &&
  Object.entries(stamped).every(
    ([name, pair]) => Array.isArray(pair) && finite(pair[1]) && settings({ [name]: pair[0] as 0 }),
  )
