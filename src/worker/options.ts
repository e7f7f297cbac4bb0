/** The options of a cache, and their checks. */
import {
  BOUND,
  checkOptions,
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
import { SERIALIZER, type Serializer } from '../protocol/values/codec.js'
import type { Failsafe, Mode } from './caller.js'
import { LOAD_BEHAVIOUR, type LoadBehaviour, type Loader } from './fetch/options.js'
import type { NearOptions } from './near/budget.js'

/** Why a value left the cache, as in lru-cache. `clear()` gives `'delete'`. */
export type DisposeReason = 'evict' | 'set' | 'delete' | 'expire' | 'fetch'

/** The namespace's settings, which all its clients share, and this instance's own options. */
export interface CacheOptions<V = unknown, K = string | number>
  extends Partial<Settings>, LoadBehaviour {
  /** Caches with the same owner and namespace share their entries. Default: `'default'`. */
  namespace?: string
  /**
   * Default: `'auto'`, which is `'daemon'` with a `name`, with `HIVECACHE_NAME` or under PM2;
   * otherwise `'cluster'` in a cluster worker; otherwise `'local'`.
   */
  mode?: Mode | 'auto'
  /** The daemon to use. Any processes of one user that give the same name share a cache. */
  name?: string
  /** Start the daemon if none answers. Default: `true`. */
  autostart?: boolean
  /** Milliseconds of the owner's silence after which a call fails. Default: 100. */
  timeout?: number
  /** Milliseconds that calls wait for the first connection, before `timeout` applies. Default: 5000. */
  connectTimeout?: number
  /**
   * What a call does when the owner does not answer: resolve `undefined` (the default), or reject
   * with a `CacheError`. Either way the cache emits `failure`. Bad arguments always reject.
   */
  failsafe?: Failsafe
  serializer?: Serializer
  /** `false` skips copies where it can: do not change a value that you set or got. Default: `true`. */
  clone?: boolean
  /**
   * Reads are answered in this process, from the owner's shared memory, where the system allows it.
   * Hot values are also kept decoded, as near copies: by default 16 MiB of them for all namespaces,
   * while bounds given here are this namespace's own. `false` sends every read to the owner.
   */
  near?: boolean | NearOptions
  /** The loader of a `fetch` that names none. */
  fetchMethod?(this: void, ...args: Parameters<Loader<V, K>>): ReturnType<Loader<V, K>>
  /** The loader of `memo`. */
  memoMethod?(this: void, ...args: Parameters<Loader<V, K>>): ReturnType<Loader<V, K>>
  /** What the entries that this instance sets count towards `maxSize`, in place of their bytes. */
  sizeCalculation?(this: void, value: V, key: K): number
  /** Called here, after the fact, with each value that leaves the namespace through any process. */
  dispose?(this: void, value: V, key: K, reason: DisposeReason): unknown
  /** The same, called after `dispose`. */
  disposeAfter?(this: void, value: V, key: K, reason: DisposeReason): unknown
  /** Called here, after the fact, with each value that any process sets. */
  onInsert?(this: void, value: V, key: K, reason: 'add' | 'replace' | 'update'): unknown
  /** This instance's `dispose` and `disposeAfter` are not called for a value that was replaced. */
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
  if (typeof options.near === 'object') {
    checkOptions<NearOptions>(options.near, { max: BOUND, maxSize: BOUND }, 'near.')
  }
  if (options.name !== undefined && (options.mode === 'local' || options.mode === 'cluster')) {
    throw invalidOption(`Option name picks a daemon, so it cannot go with mode '${options.mode}'.`)
  }
}
