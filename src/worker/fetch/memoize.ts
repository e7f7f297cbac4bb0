import {
  checkArgument,
  checked,
  copyOptions,
  FUNCTION,
  type Schema,
} from '../../common/validate.js'
import type { Client } from '../client.js'
import { copyArgument, copyIfPlain, toKeyText } from './arguments.js'
import { getOrSet } from './fetch.js'
import { type AnyFunction, identify } from './function-identity.js'
import { FETCH_OPTIONS, type FetchOptions } from './options.js'

/**
 * The options of `memoize`: those of `getOrSet` except `status` and `context`, and a {@link key}
 * function.
 */
export interface MemoizeOptions<
  Args extends unknown[],
  V = unknown,
  K = string | number,
> extends Omit<FetchOptions<V, K>, 'status' | 'context'> {
  /**
   * Returns the cache key for these arguments. By default the key is made of the function's name, a
   * hash of its source, and the arguments, which must then be plain data. The function gets its
   * `this` only if this option is given. Give it to a bound function, and to a closure whose result
   * depends on more than its arguments.
   */
  key?: (...args: Args) => K
}

type AnyOptions = MemoizeOptions<unknown[], unknown, unknown>

const OPTIONS = Object.fromEntries([
  ...Object.entries(FETCH_OPTIONS).filter(([name]) => name !== 'status' && name !== 'context'),
  ['key', FUNCTION],
]) as Schema<AnyOptions>

/** `method` is the function that the user called. */
export function memoize(
  client: Client,
  fn: AnyFunction,
  given: unknown,
  method: AnyFunction,
): AnyFunction {
  checkArgument('fn', fn, FUNCTION)
  const { key, ...options } = copyOptions(checked(given, OPTIONS) ?? {})
  if (key) {
    return async function memoized(...args) {
      // `fn` runs later. Otherwise: a loop calls with page 1, sets `query.page = 2`, and `fn` then loads
      // page 2 under the key of page 1. While the key holds, `fn` gets the caller's own objects.
      const first = key(...args)
      let copies = args
      const load = (): unknown => fn.apply(this, Object.is(key(...args), first) ? args : copies)
      return getOrSet(
        client,
        first,
        load,
        options,
        'own key',
        () => (copies = args.map(copyIfPlain)),
      )
    }
  }
  const prefix = identify(client, fn, method)
  // The result must depend only on what is in the key. So `fn` gets no `this`, and gets a copy of the
  // arguments, which the caller may change before `fn` runs.
  return async (...args) => {
    const key = prefix() + toKeyText(args)
    const own = copyArgument(args)
    return getOrSet(
      client,
      key,
      () => fn(...own),
      options,
      'own key',
      () => own,
    )
  }
}
