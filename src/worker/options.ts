/** The options of a cache, and their checks. */
import {
  BOUND,
  checkOptions,
  copyOptions,
  DURATION,
  FLAG,
  FUNCTION,
  invalidOption,
  isRecord,
  NAME,
  oneOf,
  rule,
  type Schema,
  WAIT,
} from '../common/validate.js'
import { SETTING_SCHEMA, type Settings } from '../protocol/settings.js'
import { checkClasses, CLASSES, type ClassList } from '../values/classes.js'
import { SERIALIZER, type Serializer } from '../values/codec.js'
import type { Failsafe, Mode } from './caller.js'
import { LOAD_BEHAVIOUR, type LoadBehaviour, type Loader } from './fetch/options.js'
import type { NearOptions } from './near/budget.js'

/** Why a value left the cache, as in lru-cache. `clear()` gives `'delete'`. */
export type DisposeReason = 'evict' | 'set' | 'delete' | 'expire' | 'fetch'

/** The namespace's settings, which all its clients share, and this instance's own options. */
export interface CacheOptions<V = unknown, K = string | number>
  extends Partial<Settings>, LoadBehaviour {
  /**
   * Caches with the same owner and namespace share their entries and settings. Default: `'default'`, so
   * two caches without a namespace are one cache. Give each kind of data its own, such as `'users'`.
   */
  namespace?: string
  /**
   * Which process is the owner. Default: `'auto'`, which is `'daemon'` with a {@link name}, with
   * `HIVECACHE_NAME` or under PM2; otherwise `'cluster'` in a cluster worker; otherwise `'local'`.
   */
  mode?: Mode | 'auto'
  /**
   * The daemon to use. Any processes of one user that give the same name share a cache. Default:
   * `HIVECACHE_NAME`, or under PM2 a name derived from the app's.
   */
  name?: string
  /** Start the daemon if none answers. Default: `true`. */
  autostart?: boolean
  /**
   * Milliseconds of the owner's silence after which a call fails, as {@link failsafe} describes. Time
   * for which this process is blocked does not count. Default: 100.
   */
  timeout?: number
  /**
   * Milliseconds that calls wait for the first connection, before {@link timeout} applies. Default:
   * 5000.
   */
  connectTimeout?: number
  /**
   * What a call does when the owner does not answer: resolve `undefined` (the default), or reject
   * with a `CacheError`. Either way the cache emits `failure`. Bad arguments always reject.
   */
  failsafe?: Failsafe
  /**
   * Your classes whose instances must come back as instances, at any depth in a value. Give every cache
   * on the namespace the same list. An instance of any other class comes back as a plain object, with
   * one warning. JavaScript's own data types, Buffers and URLs need no listing.
   *
   * @example
   * ```ts
   * classes: [User, { type: Decimal, encode: String, decode: (text) => new Decimal(text) }]
   * ```
   */
  classes?: ClassList
  /**
   * A `{ stringify, parse }` pair that encodes the values, such as `JSON`. Numbers bypass it, so that
   * the owner can count. Default: a built-in encoding, which keeps types and {@link classes}.
   */
  serializer?: Serializer
  /**
   * With `false`, the owner's own process keeps the values that it sets by reference, and near reads
   * return one shared object. You must then not change a value that you set or got. Default: `true`.
   */
  clone?: boolean
  /**
   * Answer reads in this process, from the owner's shared memory, where the system allows it. Hot
   * values are also kept decoded, as near copies. All namespaces share 16 MiB for those, unless
   * {@link NearOptions} give this one a budget of its own. `false` sends every read to the owner.
   * Default: `true`.
   */
  near?: boolean | NearOptions
  /** The loader that `fetch` uses when the call passes none. */
  fetchMethod?(this: void, ...args: Parameters<Loader<V, K>>): ReturnType<Loader<V, K>>
  /** The loader that `memo` uses. */
  memoMethod?(this: void, ...args: Parameters<Loader<V, K>>): ReturnType<Loader<V, K>>
  /**
   * Returns what an entry that this instance sets counts towards `maxSize`. Default: the entry's
   * bytes.
   */
  sizeCalculation?(this: void, value: V, key: K): number
  /**
   * Called in this process with each value that leaves the namespace, whichever process removed it.
   * The call comes after the removal.
   */
  dispose?(this: void, value: V, key: K, reason: DisposeReason): unknown
  /** Like {@link dispose}, and called after it. */
  disposeAfter?(this: void, value: V, key: K, reason: DisposeReason): unknown
  /** Called in this process with each value that any process sets, after the write. */
  onInsert?(this: void, value: V, key: K, reason: 'add' | 'replace' | 'update'): unknown
  /**
   * Do not call this instance's {@link dispose} and {@link disposeAfter} for a value that was
   * replaced. Default: `false`.
   */
  noDisposeOnSet?: boolean
}

export type AnyCacheOptions = CacheOptions<unknown, unknown>

const CACHE_SCHEMA: Schema<AnyCacheOptions> = {
  ...SETTING_SCHEMA,
  ...LOAD_BEHAVIOUR,
  namespace: NAME,
  mode: oneOf('auto', 'local', 'cluster', 'daemon'),
  name: NAME,
  autostart: FLAG,
  timeout: WAIT,
  connectTimeout: DURATION,
  failsafe: oneOf('resolve', 'reject'),
  classes: CLASSES,
  serializer: SERIALIZER,
  clone: FLAG,
  near: rule(
    'true, false or { max, maxSize }',
    (near) => typeof near === 'boolean' || isRecord(near),
  ),
  fetchMethod: FUNCTION,
  memoMethod: FUNCTION,
  sizeCalculation: FUNCTION,
  dispose: FUNCTION,
  disposeAfter: FUNCTION,
  onInsert: FUNCTION,
  noDisposeOnSet: FLAG,
}

export function checkCacheOptions(options: unknown): asserts options is AnyCacheOptions {
  checkOptions<AnyCacheOptions>(options, CACHE_SCHEMA)
  checkClasses(options)
  if (typeof options.near === 'object') {
    checkOptions<NearOptions>(options.near, { max: BOUND, maxSize: BOUND }, 'near.')
  }
  if (options.name !== undefined && (options.mode === 'local' || options.mode === 'cluster')) {
    throw invalidOption(`Option name picks a daemon, so it cannot go with mode '${options.mode}'.`)
  }
}

/** Checks the options, and copies them with their lists, which are read again when a layer or an adapter is made. */
export function ownCacheOptions(options: unknown = {}): AnyCacheOptions {
  checkCacheOptions(options)
  const own = copyOptions(options)
  if (own.classes)
    own.classes = own.classes.map((item) => (typeof item === 'function' ? item : copyOptions(item)))
  if (typeof own.near === 'object') own.near = copyOptions(own.near)
  return own
}
