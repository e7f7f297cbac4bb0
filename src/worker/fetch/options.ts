import { ANYTHING, DURATION, FLAG, OBJECT, rule, type Schema, WAIT } from '../../common/validate.js'
import { type SetOptions, WRITE_OPTIONS } from '../methods/call-options.js'

/** How loads behave. Each can be given to the cache, and overridden in a call. */
export interface LoadBehaviour {
  /** Milliseconds after which a loader is aborted, and another caller's may try. Default: 30000. */
  loadTimeout?: number
  /** A fetch that finds fewer milliseconds than this left starts one refresh in the background. */
  refreshAhead?: number
  /** With an old value at hand, return it if the load takes longer than this. The load goes on. */
  staleFetchTimeout?: number
  /** Keep the old value when the loader fails. */
  noDeleteOnFetchRejection?: boolean
  /** Keep the old value, and return it, when the loader fails. */
  allowStaleOnFetchRejection?: boolean
  /** Keep the old value, and return it, when the load is aborted. */
  allowStaleOnFetchAbort?: boolean
  /**
   * Wait for the loader though the load was aborted. Its value is stored after an abort by `signal`,
   * but never after a write to the key.
   */
  ignoreFetchAbort?: boolean
}

export interface FetchOptions<V = unknown, K = string | number, C = unknown>
  extends LoadBehaviour, SetOptions<V, K> {
  /** Return an expired value at once, and refresh it in the background. */
  allowStale?: boolean
  updateAgeOnGet?: boolean
  noDeleteOnStaleGet?: boolean
  /** Load even if the value is fresh. */
  forceRefresh?: boolean
  /** Passed to the loader. It never leaves this process. */
  context?: C
  signal?: AbortSignal
}

export interface LoaderDetails<V = unknown, K = string | number, C = unknown> {
  /** Aborts when the key is written, the load times out, or the caller's own signal does. */
  signal: AbortSignal
  /** Change `ttl`, `tags` or `size` here to decide how the value is stored. */
  options: FetchOptions<V, K, C>
  context: C
}

/** Runs in the process that passed it. To return `undefined` is to store nothing. */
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

/** The call's options over the cache's, in a new object. */
export function withBehaviour(cache: LoadBehaviour, call?: AnyFetchOptions): AnyFetchOptions {
  const options: Record<string, unknown> = { ...call }
  for (const name of Object.keys(LOAD_BEHAVIOUR) as Array<keyof LoadBehaviour>) {
    options[name] ??= cache[name]
  }
  return options
}
