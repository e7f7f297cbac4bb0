/** Checks of the arguments that are lists. */
import { types } from 'node:util'
import { CacheError, show } from './errors.js'
import { MAX_BATCH } from './limits.js'
import { isRecord } from './validate.js'

export function pairsOf(entries: unknown): unknown {
  if (!isRecord(entries) || isIterable(entries)) return entries
  // Leave a promise or an async iterable for the caller to reject. `Object.entries` would turn a
  // forgotten `await` into an empty batch.
  return types.isPromise(entries) || Symbol.asyncIterator in entries
    ? entries
    : Object.entries(entries)
}

export function itemsOf(name: string, given: unknown): unknown[] {
  if (!isIterable(given)) {
    throw badArgument(`Argument ${name} must be an array or another iterable; got ${show(given)}.`)
  }
  const items = []
  for (const item of given) if (items.push(item) > MAX_BATCH) throw tooMany(`${MAX_BATCH} ${name}`)
  return items
}

/** False for a string, so that a string is not mistaken for a list of its characters. */
export function isIterable(value: unknown): value is Iterable<unknown> {
  return typeof value === 'object' && value !== null && Symbol.iterator in value
}

export function badArgument(message: string): CacheError {
  return new CacheError('ERR_CACHE_INVALID_ARGUMENT', message)
}

export function tooMany(limit: string): CacheError {
  return new CacheError('ERR_CACHE_LIMIT', `A batch may hold ${limit} at most. Split it.`)
}
