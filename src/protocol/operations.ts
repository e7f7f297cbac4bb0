/**
 * The operation table: everything that a client can ask of the owner.
 *
 * A row gives the operation's signature, its code in a frame, its effect, and a guard for each
 * argument. primary/operations/handlers.ts does not compile without a handler for every row.
 *
 * Clients and owners of different releases work together, so a row's name, code and meaning never
 * change. A new row takes the next unused code. The owner's greeting says how many codes it knows, and a
 * call of a newer operation is refused in the client, without being sent.
 */
import { CacheError } from '../common/errors.js'
import type { HoldMode } from '../common/holds.js'
import type { Key } from '../common/keys.js'
import * as is from './guards.js'
import type { Condition, Written } from './holds.js'
import type {
  Acquired,
  EntryDetail,
  FetchParams,
  LoadError,
  NamespaceStats,
  Override,
  OwnerOverview,
  Page,
  ReadKind,
  ReadParams,
  ReadReport,
  ScanParams,
  Topic,
  WriteParams,
  WriteReport,
} from './messages.js'
import type { Settings } from './settings.js'
import { isUses } from './uses.js'
import type { Stored } from './entry.js'

/**
 * What an operation may change. A client uses this to tell which near reads must wait for its own
 * unanswered writes.
 *
 * - `read` changes no entry that a near read could return.
 * - `write-key` may change the key that is its first argument, and `write-keys` the keys in that
 *   argument.
 * - `write` may change any entry.
 * - `owner` is like `read`, but does not count as a use of the namespace, and so does not create it.
 */
export type Effect = 'read' | 'write-key' | 'write-keys' | 'write' | 'owner'

export const isWrite = (effect: Effect): boolean =>
  effect === 'write-key' || effect === 'write-keys' || effect === 'write'

type Signature = (...args: never[]) => unknown
type Guards<Args extends unknown[]> = { [I in keyof Args]: is.Guard<Args[I]> }

export interface Row<S extends Signature> {
  readonly code: number
  readonly effect: Effect
  readonly guards: ReadonlyArray<(value: unknown) => boolean>
  /** This field is never set. It only carries the operation's type. */
  readonly signature?: S
}

const row = <S extends Signature>(
  code: number,
  effect: Effect,
  ...guards: Guards<Parameters<S>>
): Row<S> => ({ code, effect, guards })

/** A key's value, or undefined if it has none. */
type Found = Stored | undefined
type Read = ReadParams | undefined
type Write = WriteParams | undefined

const found = is.optional(is.value)
/**
 * The guards for a page of writes: `keys`, `values` and `params`. An undefined value deletes its key.
 * `params` has one item for all the keys, or one for each.
 */
const entries = [is.page(is.key), is.page(found), is.page(is.writeParams)] as const

// prettier-ignore
export const OPERATIONS = {
  // The namespace and the owner.

  /** Applies a constructor's settings. Each fallback applies only until some client gives that setting. */
  declare: row<(settings: Partial<Settings>, fallbacks: Partial<Settings> | undefined) => Override[]>(0, 'write', is.settings, is.optional(is.settings)),
  configure: row<(settings: Partial<Settings>) => Settings>(1, 'write', is.settings),
  destroy: row<() => true>(2, 'write'),
  stats: row<() => NamespaceStats>(3, 'read'),
  overview: row<() => OwnerOverview>(4, 'owner'),
  ping: row<() => true>(5, 'owner'),
  /** Replaces the kinds of change that this process is told of. */
  subscribe: row<(topics: Topic[]) => void>(6, 'owner', is.page(is.topic)),

  // Reads.

  get: row<(key: Key, params: Read) => Found>(7, 'read', is.key, is.readParams),
  peek: row<(key: Key, params: Read) => Found>(10, 'read', is.key, is.readParams),
  has: row<(key: Key, params: Read) => boolean>(11, 'read', is.key, is.readParams),
  remainingTTL: row<(key: Key) => number>(12, 'read', is.key),
  info: row<(key: Key) => EntryDetail | undefined>(13, 'read', is.key),
  readAndReport: row<(key: Key, kind: ReadKind, params: Read) => ReadReport>(14, 'read', is.key, is.readKind, is.readParams),
  /** If the values do not all fit in one page, the reply has only those of the first keys. */
  getMany: row<(keys: Key[], params: Read) => Found[]>(15, 'read', is.page(is.key), is.readParams),
  /** Reports near reads. `uses` has the entries that were used, in order of use: see uses.ts. */
  reportReads: row<(uses: string, reads: number, hits: number, misses: number) => void>(48, 'owner', isUses, is.count, is.count, is.count),

  // Writes.

  set: row<(key: Key, value: Stored, params: Write) => boolean>(16, 'write-key', is.key, is.value, is.writeParams),
  setIfAbsent: row<(key: Key, value: Stored, params: Write) => boolean>(18, 'write-key', is.key, is.value, is.writeParams),
  delete: row<(key: Key) => boolean>(19, 'write-key', is.key),
  touch: row<(key: Key, ttl: number | undefined) => boolean>(20, 'write-key', is.key, is.optional(is.duration)),
  incr: row<(key: Key, amount: number, params: Write) => number>(21, 'write-key', is.key, is.finite, is.writeParams),
  /** For compat: a value that is not a number counts as 0, and each call restarts the TTL. */
  incrLoosely: row<(key: Key, amount: number) => number>(22, 'write-key', is.key, is.number),
  /** For the rate limiter: decrements a counter, but never creates one or takes one below 0. */
  decrToZero: row<(key: Key) => void>(23, 'write-key', is.key),
  setAndReport: row<(key: Key, value: Stored, params: Write, ifAbsent: boolean) => WriteReport>(24, 'write-key', is.key, is.value, is.writeParams, is.flag),
  incrAndReport: row<(key: Key, amount: number, params: Write) => [count: number, report: WriteReport]>(25, 'write-key', is.key, is.finite, is.writeParams),
  /** Compare-and-set. If the key does not have the expected value, the answer is the value that it has. */
  swap: row<(key: Key, expected: Found, value: Found, params: Write) => boolean | [actual: Found]>(26, 'write-key', is.key, found, found, is.writeParams),
  take: row<(key: Key) => Found>(27, 'write-key', is.key),
  popEntry: row<() => [Key, EntryDetail] | undefined>(28, 'write'),
  setMany: row<(keys: Key[], values: Found[], params: Write[]) => number>(29, 'write-keys', ...entries),
  /** Changes nothing, and throws if `setMany` could not measure a value that is kept by reference. */
  measure: row<(keys: Key[], values: Found[], params: Write[]) => void>(30, 'owner', ...entries),
  deleteMany: row<(keys: Key[]) => number>(31, 'write-keys', is.page(is.key)),

  // Leases, for `fetch`. The client chooses each `fetchId`.

  acquire: row<(key: Key, fetchId: number, params: FetchParams) => Acquired>(32, 'read', is.key, is.count, is.fetchParams),
  tagLoad: row<(fetchId: number, tags: string[]) => void>(33, 'owner', is.count, is.page(is.text)),
  fulfil: row<(key: Key, fetchId: number, value: Found, params: Write) => WriteReport>(34, 'write-key', is.key, is.count, found, is.writeParams),
  /** Leaves a lease. If the leader gives an `error`, the waiters fail too. */
  abandon: row<(key: Key, fetchId: number, error: LoadError | undefined, dropsOldValue: boolean) => true>(35, 'write-key', is.key, is.count, is.optional(is.loadError), is.flag),
  /** `abandon` with an error that has more fields than a `LoadError`, which older owners would refuse. */
  failLoad: row<(key: Key, fetchId: number, error: LoadError, dropsOldValue: boolean, fields: Stored) => true>(50, 'write-key', is.key, is.count, is.loadError, is.flag, is.value),

  // Holds, for layers: see common/holds.ts. The client chooses each `holdId`.

  hold: row<(holdId: number, keys: Key[], mode: HoldMode, lockMs: number) => [wasFree: boolean[], ttl: number, generation: string]>(36, 'owner', is.count, is.page(is.key), is.holdMode, is.duration),
  /** A `write` hold that counts from when the client read `changes` in the store's header. */
  holdSince: row<(holdId: number, keys: Key[], generation: string, changes: number) => [ttl: number, generation: string]>(52, 'owner', is.count, is.page(is.key), is.text, is.int32),
  isHeld: row<(holdId: number, key: Key) => boolean>(37, 'owner', is.count, is.key),
  /** Releases the hold on `keys`, or ends the whole hold if `keys` is undefined. */
  letGo: row<(holdId: number, keys: Key[] | undefined) => void>(38, 'owner', is.count, is.optional(is.page(is.key))),
  /** Only clients of release 0.1.0 set `wantsCopy`, and it is ignored. */
  writeHeld: row<(keys: Key[], values: Found[], params: Write[], holdId: number, condition: Condition, wantsCopy: boolean) => [Written[]]>(39, 'write-keys', ...entries, is.count, is.condition, is.flag),
  /** `deleteByTag`, which also breaks every hold, because a write under a hold may be about to add the tag. */
  deleteHeldByTag: row<(tag: string) => number>(49, 'write', is.text),

  // The whole store.

  clear: row<() => void>(40, 'write'),
  deleteByPrefix: row<(prefix: string) => number>(41, 'write', is.text),
  deleteByTag: row<(tag: string) => number>(42, 'write', is.text),
  purgeStale: row<() => boolean>(43, 'read'),
  size: row<() => number>(44, 'read'),
  calculatedSize: row<() => number>(45, 'read'),
  /** Returns a listing's next page. With `params`, it opens the cursor first. */
  scan: row<(cursorId: number, params: ScanParams | undefined) => Page>(46, 'read', is.finite, is.optional(is.scanParams)),
  /** After a hand-over, opens a cursor on the keys that a listing has yet to give, or adds a page of them. */
  resumeScan: row<(cursorId: number, params: ScanParams, keys: Key[]) => void>(51, 'owner', is.finite, is.scanParams, is.page(is.key)),
  endScan: row<(cursorId: number) => void>(47, 'owner', is.finite),

  // Only clients of release 0.1.0 send these: see primary/operations/legacy.ts.

  getAndCopy: row<(key: Key, params: Read, callers: number) => [Found]>(8, 'read', is.key, is.readParams, is.count),
  used: row<(slots: number[], hits: number) => void>(9, 'owner', is.page(is.count), is.count),
  setAndCopy: row<(key: Key, value: Stored, params: Write) => [boolean]>(17, 'write-key', is.key, is.value, is.writeParams),
}

type Table = typeof OPERATIONS
export type Operation = keyof Table
export type ArgsOf<Op extends Operation> = Parameters<NonNullable<Table[Op]['signature']>>
export type ResultOf<Op extends Operation> = ReturnType<NonNullable<Table[Op]['signature']>>

export const OPERATION_NAMES = Object.keys(OPERATIONS) as Operation[]

/** The count of operation codes that release 0.1.0 knows. Later owners give their own count. */
export const FIRST_RELEASE_OPERATIONS = 48

/** The error for a call that the owner, being of an older release, does not know. */
export function tooNew(op: Operation, owner: string): CacheError {
  const message = `The operation ${op} is newer than the hivecache of ${owner}. Bring both to one release.`
  return new CacheError('ERR_CACHE_PROTOCOL', message)
}
