/**
 * The operation table: everything that a client can ask of the owner.
 *
 * A row gives the operation's code in a frame, the guards of the arguments (which also give their types), the result's type, what
 * the operation touches, and the client method that it exists for, or `internal` if only the subpaths
 * and the command send it. primary/handlers.ts must have a handler for each row, and worker/cache.ts
 * a method of that name, or neither compiles.
 *
 * Clients and owners of different releases work together, so a row's code and meaning never change.
 * A new row takes the next code, and needs a feature in frames.ts.
 */
import type { Key, Stored } from './entry.js'
import * as is from './guards.js'
import type { Written } from './holds.js'
import type {
  Acquired,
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

export const isWrite = (effect: Effect): boolean =>
  effect === 'write-key' || effect === 'write-keys' || effect === 'write'

export interface Row<Args extends unknown[] = unknown[], Result = unknown, Method = string> {
  readonly code: number
  readonly method: Method
  readonly effect: Effect
  readonly guards: { [I in keyof Args]: is.Guard<Args[I]> }
  /** Never set: it carries the type. */
  readonly result?: () => Result
}

const row =
  <Result>() =>
  <Method extends string, Args extends unknown[]>(
    code: number,
    method: Method,
    effect: Effect,
    ...guards: Row<Args>['guards']
  ): Row<Args, Result, Method> => ({ code, method, effect, guards })

type Found = Stored | undefined

// prettier-ignore
export const OPERATIONS = {
  /** A constructor's settings, and others that hold only until someone gives them. */
  declare:        row<Override[]>()(0, 'constructor', 'write', is.settings, is.optional(is.settings)),
  configure:      row<Settings>()(1, 'configure', 'write', is.settings),
  destroy:        row<true>()(2, 'destroy', 'write'),
  stats:          row<NamespaceStats>()(3, 'stats', 'read'),
  overview:       row<OwnerOverview>()(4, 'internal', 'owner'),
  ping:           row<true>()(5, 'constructor', 'owner'),
  /** Replaces the kinds of change that this process is told of. */
  subscribe:      row<void>()(6, 'on', 'owner', is.page(is.topic)),

  get:            row<Found>()(7, 'get', 'read-key', is.key, is.readRules),
  /** Reads that the client answered itself: a slot and a hash for each use, in order, and the counts of reads, hits and misses. */
  reportReads:    row<void>()(48, 'get', 'owner', is.page(is.int32), is.count, is.count, is.count),
  peek:           row<Found>()(10, 'peek', 'read-key', is.key, is.readRules),
  has:            row<boolean>()(11, 'has', 'read-key', is.key, is.readRules),
  remainingTTL:   row<number>()(12, 'getRemainingTTL', 'read-key', is.key),
  info:           row<EntryDetail | undefined>()(13, 'info', 'read-key', is.key),
  readAndReport:  row<ReadReport>()(14, 'get', 'read-key', is.key, is.readKind, is.readRules),
  /** Answers for the first keys only, if all would not fit in a page. */
  getMany:        row<Found[]>()(15, 'getMany', 'read', is.page(is.key), is.readRules),

  set:            row<boolean>()(16, 'set', 'write-key', is.key, is.value, is.writeRules),
  setIfAbsent:    row<boolean>()(18, 'setIfAbsent', 'write-key', is.key, is.value, is.writeRules),
  delete:         row<boolean>()(19, 'delete', 'write-key', is.key),
  touch:          row<boolean>()(20, 'touch', 'write-key', is.key, is.optional(is.duration)),
  incr:           row<number>()(21, 'incr', 'write-key', is.key, is.finite, is.writeRules),
  /** For compat: what is not a number counts from 0, and each count restarts the TTL. */
  incrLoosely:    row<number>()(22, 'internal', 'write-key', is.key, is.number),
  /** For the rate limiter: it neither makes a counter nor takes one below 0. */
  decrToZero:     row<void>()(23, 'internal', 'write-key', is.key),
  /** With the flag, only if the key is absent. */
  setAndReport:   row<WriteReport>()(24, 'set', 'write-key', is.key, is.value, is.writeRules, is.flag),
  incrAndReport:  row<[number, WriteReport]>()(25, 'incr', 'write-key', is.key, is.finite, is.writeRules),
  /** Sets the second value if the first is there, and otherwise answers with what is. */
  swap:           row<boolean | [Found]>()(26, 'update', 'write-key', is.key, is.optional(is.value), is.optional(is.value), is.writeRules),
  take:           row<Found>()(27, 'take', 'write-key', is.key),
  popEntry:       row<[Key, EntryDetail] | undefined>()(28, 'pop', 'write'),
  /** An undefined value deletes. The rules are one for all entries, or one for each. */
  setMany:        row<number>()(29, 'setMany', 'write-keys', is.page(is.key), is.page(is.optional(is.value)), is.page(is.writeRules)),
  /** Throws if `setMany` would, on a value held by reference. */
  measure:        row<void>()(30, 'setMany', 'owner', is.page(is.key), is.page(is.optional(is.value)), is.page(is.writeRules)),
  deleteMany:     row<number>()(31, 'deleteMany', 'write-keys', is.page(is.key)),

  /** The number is a ticket, by which the client and the owner know this fetch. */
  acquire:        row<Acquired>()(32, 'fetch', 'read-key', is.key, is.count, is.fetchRules),
  tagLoad:        row<void>()(33, 'fetch', 'owner', is.count, is.page(is.text)),
  fulfil:         row<WriteReport>()(34, 'fetch', 'write-key', is.key, is.count, is.optional(is.value), is.writeRules),
  /** With an error the waiters fail too. With the flag the key's old value goes. */
  abandon:        row<true>()(35, 'fetch', 'write-key', is.key, is.count, is.optional(is.loadError), is.flag),

  /** For layers: see holds.ts. The number is a ticket. It gives which keys were free, the TTL and the store's term. */
  hold:           row<[boolean[], number, string]>()(36, 'internal', 'owner', is.count, is.page(is.key), is.holdMode, is.duration),
  isHeld:         row<boolean>()(37, 'internal', 'owner', is.count, is.key),
  letGo:          row<void>()(38, 'internal', 'owner', is.count, is.optional(is.page(is.key))),
  /** The flag must be false: it would ask an owner of release 0.1.0 for a near copy. */
  writeHeld:      row<[Written[]]>()(39, 'internal', 'write-keys', is.page(is.key), is.page(is.optional(is.value)), is.page(is.writeRules), is.count, is.condition, is.flag),

  clear:          row<void>()(40, 'clear', 'write'),
  deleteByPrefix: row<number>()(41, 'deleteByPrefix', 'write', is.text),
  deleteByTag:    row<number>()(42, 'deleteByTag', 'write', is.text),
  purgeStale:     row<boolean>()(43, 'purgeStale', 'read'),
  size:           row<number>()(44, 'size', 'read'),
  calculatedSize: row<number>()(45, 'calculatedSize', 'read'),
  /** With rules, opens the cursor of that number; without, goes on with it. */
  scan:           row<Page>()(46, 'entries', 'read', is.finite, is.optional(is.scanRules)),
  endScan:        row<void>()(47, 'entries', 'owner', is.finite),

  // Only clients of release 0.1.0 send these: see primary/legacy.ts.
  getAndCopy:     row<[Found]>()(8, 'get', 'read-key', is.key, is.readRules, is.count),
  used:           row<void>()(9, 'get', 'owner', is.page(is.count), is.count),
  setAndCopy:     row<[boolean]>()(17, 'set', 'write-key', is.key, is.value, is.writeRules),
}

type Table = typeof OPERATIONS
export type Operation = keyof Table
export type ArgsOf<Op extends Operation> =
  Table[Op] extends Row<infer Args, unknown, string> ? Args : never
export type ResultOf<Op extends Operation> = ReturnType<NonNullable<Table[Op]['result']>>
export type ClientMethod = Table[Operation]['method']

export const OPERATION_NAMES = Object.keys(OPERATIONS) as Operation[]
