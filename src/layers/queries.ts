/**
 * A query's key is made at the call, but `compute` runs later. If the caller has changed the query by then,
 * `compute` gets it as it was. Otherwise one query's value would be stored under another's key.
 */
import { isDeepStrictEqual } from 'node:util'
import { copyIfPlain } from '../worker/internal.js'

class KeptQuery {
  readonly copy: unknown

  constructor(readonly query: object) {
    this.copy = copyIfPlain(query)
  }
}

export const keepQuery = (query: unknown): unknown =>
  typeof query === 'object' && query !== null ? new KeptQuery(query) : query

/** Returns the caller's own object if it is unchanged, because `compute` may know it by its identity. */
export function queryOf(kept: unknown): unknown {
  if (!(kept instanceof KeptQuery)) return kept
  return isDeepStrictEqual(kept.query, kept.copy) ? kept.query : kept.copy
}
