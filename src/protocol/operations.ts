/**
 * The operation table: everything that a client can ask of the owner.
 *
 * A row gives the guards of the arguments (which also give their types), the result's type, what
 * the operation touches, and the client method that it exists for, or `internal` if only the subpaths
 * and the command send it. primary/handlers.ts must have a handler for each row, and worker/cache.ts
 * a method of that name, or neither compiles.
 *
 * An operation's code in a frame is its place in the table: any change here needs a new
 * PROTOCOL_VERSION.
 */
import type { Key, Stored } from './entry.js'
import * as is from './guards.js'
import type { Written } from './holds.js'
import type {
  Acquired,
  CopyTerms,
  EntryDetail,
  NamespaceStats,
  Override,
  OwnerOverview,
  Page,
  ReadReport,
  WriteReport,
} from './messages.js'
import type { Settings } from './settings.js'

/**
 * What a client must order an operation against. `read-key` and `write-key` concern the key in the
 * first argument, and `write-keys` the keys there. `owner` does not bring the namespace into being.
 */
export type Effect = 'read-key' | 'read' | 'write-key' | 'write-keys' | 'write' | 'owner'

export const isKeyed = (effect: Effect): boolean => effect === 'read-key' || effect === 'write-key'

export interface Row<Args extends unknown[] = unknown[], Result = unknown, Method = string> {
  readonly method: Method
  readonly effect: Effect
  readonly guards: { [I in keyof Args]: is.Guard<Args[I]> }
  /** Never set: it carries the type. */
  readonly result?: () => Result
}

const row =
  <Result>() =>
  <Method extends string, Args extends unknown[]>(
    method: Method,
    effect: Effect,
    ...guards: Row<Args>['guards']
  ): Row<Args, Result, Method> => ({ method, effect, guards })

type Found = Stored | undefined

// prettier-ignore
export const OPERATIONS = {
  /** A constructor's settings, and others that hold only until someone gives them. */
  declare:        row<Override[]>()('constructor', 'write', is.settings, is.optional(is.settings)),
  configure:      row<Settings>()('configure', 'write', is.settings),
  destroy:        row<true>()('destroy', 'write'),
  stats:          row<NamespaceStats>()('stats', 'read'),
  overview:       row<OwnerOverview>()('internal', 'owner'),
  ping:           row<true>()('constructor', 'owner'),
  /** Replaces the kinds of change that this process is told of. */
  subscribe:      row<void>()('on', 'owner', is.page(is.topic)),

  get:            row<Found>()('get', 'read-key', is.key, is.readRules),
  /** The number is how many callers share this read. */
  getAndCopy:     row<[Found, CopyTerms?]>()('get', 'read-key', is.key, is.readRules, is.count),
  /** The slots of near hits in order, with a 0 for each keyed request between them, and the count of hits. */
  used:           row<void>()('get', 'owner', is.page(is.count), is.count),
  peek:           row<Found>()('peek', 'read-key', is.key, is.readRules),
  has:            row<boolean>()('has', 'read-key', is.key, is.readRules),
  remainingTTL:   row<number>()('getRemainingTTL', 'read-key', is.key),
  info:           row<EntryDetail | undefined>()('info', 'read-key', is.key),
  readAndReport:  row<ReadReport>()('get', 'read-key', is.key, is.readKind, is.readRules),
  /** Answers for the first keys only, if all would not fit in a page. */
  getMany:        row<Found[]>()('getMany', 'read', is.page(is.key), is.readRules),

  set:            row<boolean>()('set', 'write-key', is.key, is.value, is.writeRules),
  setAndCopy:     row<[boolean, CopyTerms?]>()('set', 'write-key', is.key, is.value, is.writeRules),
  setIfAbsent:    row<boolean>()('setIfAbsent', 'write-key', is.key, is.value, is.writeRules),
  delete:         row<boolean>()('delete', 'write-key', is.key),
  touch:          row<boolean>()('touch', 'write-key', is.key, is.optional(is.duration)),
  incr:           row<number>()('incr', 'write-key', is.key, is.finite, is.writeRules),
  /** For compat: what is not a number counts from 0, and each count restarts the TTL. */
  incrLoosely:    row<number>()('internal', 'write-key', is.key, is.number),
  /** For the rate limiter: it neither makes a counter nor takes one below 0. */
  decrToZero:     row<void>()('internal', 'write-key', is.key),
  /** With the flag, only if the key is absent. */
  setAndReport:   row<WriteReport>()('set', 'write-key', is.key, is.value, is.writeRules, is.flag),
  incrAndReport:  row<[number, WriteReport]>()('incr', 'write-key', is.key, is.finite, is.writeRules),
  /** Sets the second value if the first is there, and otherwise answers with what is. */
  swap:           row<boolean | [Found]>()('update', 'write-key', is.key, is.optional(is.value), is.optional(is.value), is.writeRules),
  take:           row<Found>()('take', 'write-key', is.key),
  popEntry:       row<[Key, EntryDetail] | undefined>()('pop', 'write'),
  /** An undefined value deletes. The rules are one for all entries, or one for each. */
  setMany:        row<number>()('setMany', 'write-keys', is.page(is.key), is.page(is.optional(is.value)), is.page(is.writeRules)),
  /** Throws if `setMany` would, on a value held by reference. */
  measure:        row<void>()('setMany', 'owner', is.page(is.key), is.page(is.optional(is.value)), is.page(is.writeRules)),
  deleteMany:     row<number>()('deleteMany', 'write-keys', is.page(is.key)),

  /** The number is a ticket, by which the client and the owner know this fetch. */
  acquire:        row<Acquired>()('fetch', 'read-key', is.key, is.count, is.fetchRules),
  tagLoad:        row<void>()('fetch', 'owner', is.count, is.page(is.text)),
  fulfil:         row<WriteReport>()('fetch', 'write-key', is.key, is.count, is.optional(is.value), is.writeRules),
  /** With an error the waiters fail too. With the flag the key's old value goes. */
  abandon:        row<true>()('fetch', 'write-key', is.key, is.count, is.optional(is.loadError), is.flag),

  /** For layers: see holds.ts. The number is a ticket. It gives which keys were free, the TTL and the store's term. */
  hold:           row<[boolean[], number, string]>()('internal', 'owner', is.count, is.page(is.key), is.holdMode, is.duration),
  isHeld:         row<boolean>()('internal', 'owner', is.count, is.key),
  letGo:          row<void>()('internal', 'owner', is.count, is.optional(is.page(is.key))),
  /** With the flag, it lends the first key if that now has the value given. */
  writeHeld:      row<[Written[], CopyTerms?]>()('internal', 'write-keys', is.page(is.key), is.page(is.optional(is.value)), is.page(is.writeRules), is.count, is.condition, is.flag),

  clear:          row<void>()('clear', 'write'),
  deleteByPrefix: row<number>()('deleteByPrefix', 'write', is.text),
  deleteByTag:    row<number>()('deleteByTag', 'write', is.text),
  purgeStale:     row<boolean>()('purgeStale', 'read'),
  size:           row<number>()('size', 'read'),
  calculatedSize: row<number>()('calculatedSize', 'read'),
  /** With rules, opens the cursor of that number; without, goes on with it. */
  scan:           row<Page>()('entries', 'read', is.finite, is.optional(is.scanRules)),
  endScan:        row<void>()('entries', 'owner', is.finite),
}

type Table = typeof OPERATIONS
export type Operation = keyof Table
export type ArgsOf<Op extends Operation> =
  Table[Op] extends Row<infer Args, unknown, string> ? Args : never
export type ResultOf<Op extends Operation> = ReturnType<NonNullable<Table[Op]['result']>>
export type ClientMethod = Table[Operation]['method']

export const OPERATION_NAMES = Object.keys(OPERATIONS) as Operation[]
