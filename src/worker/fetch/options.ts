import { ANYTHING, DURATION, FLAG, OBJECT, rule, type Schema, WAIT } from '../../common/validate.js'
import { type SetOptions, WRITE_OPTIONS } from '../methods/call-options.js'

/**
 * How `getOrSet` and `fetch` run their loaders. Each option can be given to the cache, and overridden
 * in a call.
 */
export interface LoadBehaviour {
  /**
   * Milliseconds after which a loader is aborted, and a waiting caller may run its own. A waiting
   * caller gives up after twice this time. Default: 30000.
   */
  loadTimeout?: number
  /**
   * If a value has fewer milliseconds than this left to live, a fetch returns it and starts one
   * refresh in the background. Default: no early refresh.
   */
  refreshAhead?: number
  /**
   * Milliseconds after which a fetch returns the key's old value, if there is one, while the load
   * goes on. Default: wait for the load.
   */
  staleFetchTimeout?: number
  /**
   * Keep the old value when the loader fails. The call still rejects, unless
   * {@link allowStaleOnFetchRejection} is set. Default: `false`.
   */
  noDeleteOnFetchRejection?: boolean
  /** Keep the old value, and return it, when the loader fails. Default: `false`. */
  allowStaleOnFetchRejection?: boolean
  /** Keep the old value, and return it, when the load is aborted. Default: `false`. */
  allowStaleOnFetchAbort?: boolean
  /**
   * Wait for the loader even though the load was aborted. Its value is stored after an abort by
   * {@link FetchOptions.signal}, but never after a write to the key. Default: `false`.
   */
  ignoreFetchAbort?: boolean
}

/**
 * The options of `getOrSet` and `fetch`. Those that they share with `set` decide how a loaded value is
 * stored.
 */
export interface FetchOptions<V = unknown, K = string | number, C = unknown>
  extends LoadBehaviour, SetOptions<V, K> {
  /**
   * Return an expired value at once, and refresh it in the background. Default: the namespace's
   * `allowStale`.
   */
  allowStale?: boolean
  /** Restart the entry's TTL on a hit. Default: the namespace's `updateAgeOnGet`. */
  updateAgeOnGet?: boolean
  /**
   * Leave an expired entry in place. As in lru-cache, it applies only when there is no loader, and
   * the fetch is a `get`. Default: the namespace's `noDeleteOnStaleGet`.
   */
  noDeleteOnStaleGet?: boolean
  /** Load even if the value is fresh. Default: `false`. */
  forceRefresh?: boolean
  /** Passed to the loader as {@link LoaderDetails.context}. It never leaves this process. */
  context?: C
  /**
   * Aborts this call, and its loader if it runs one. See also {@link LoadBehaviour.ignoreFetchAbort}.
   */
  signal?: AbortSignal
}

/** The third argument of a {@link Loader}. */
export interface LoaderDetails<V = unknown, K = string | number, C = unknown> {
  /**
   * Aborts when the load times out, the cache closes, or the caller's own signal does. A write of the
   * key aborts it too, unless a `getOrSet` still waits for the result.
   */
  signal: AbortSignal
  /** The fetch's options. Change `ttl`, `tags` or `size` here to decide how the value is stored. */
  options: FetchOptions<V, K, C>
  /** The {@link FetchOptions.context} that the fetch was given. */
  context: C
}

/**
 * Loads a key's value for `fetch`, in the process that passed the loader. `staleValue` is the key's
 * old value, if it has one. If the loader returns `undefined`, nothing is stored.
 */
export type Loader<V = unknown, K = string | number, C = unknown> = (
  key: K,
  staleValue: V | undefined,
  details: LoaderDetails<V, K, C>,
) => V | undefined | void | PromiseLike<V | undefined | void>

export type AnyFetchOptions = FetchOptions<unknown, unknown>
export type AnyLoader = Loader<unknown, unknown>

export const DEFAULT_LOAD_TIMEOUT = 30_000

export const LOAD_BEHAVIOUR: Schema<LoadBehaviour> = {
  loadTimeout: WAIT,
  refreshAhead: DURATION,
  staleFetchTimeout: DURATION,
  noDeleteOnFetchRejection: FLAG,
  allowStaleOnFetchRejection: FLAG,
  allowStaleOnFetchAbort: FLAG,
  ignoreFetchAbort: FLAG,
}

export const FETCH_OPTIONS: Schema<AnyFetchOptions> = {
  ...WRITE_OPTIONS,
  ...LOAD_BEHAVIOUR,
  status: OBJECT,
  allowStale: FLAG,
  updateAgeOnGet: FLAG,
  noDeleteOnStaleGet: FLAG,
  forceRefresh: FLAG,
  context: ANYTHING,
  signal: rule(
    'an AbortSignal',
    (signal) => typeof (signal as AbortSignal | null)?.addEventListener === 'function',
  ),
}

/** Returns a copy of the call's options, with the cache's load behaviour as the defaults. */
export function withBehaviour(cache: LoadBehaviour, call?: AnyFetchOptions): AnyFetchOptions {
  const options: Record<string, unknown> = { ...call }
  for (const name of Object.keys(LOAD_BEHAVIOUR) as Array<keyof LoadBehaviour>) {
    options[name] ??= cache[name]
  }
  return options
}
