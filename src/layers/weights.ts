/** Estimates of the memory that a layered cache's pending calls keep, for common/pending.ts. */
import { Cost, weigh } from '../common/pending.js'
import type { LayerKey } from './options.js'

/** A call, with its holds and a request to each layer. */
export const CALL_BYTES = 3 * Cost.steps
/** A key's place in the lists, holds and requests of a call. */
const KEY_BYTES = 512

/** `each` is any further cost of a key. */
export const weighKeys = (keys: LayerKey[], each = 0): number =>
  keys.reduce((bytes: number, key) => bytes + KEY_BYTES + each + 2 * weigh(key), 0)

export function weighEntries(
  entries: ReadonlyArray<{ key: LayerKey; value: unknown; encoded?: unknown[] }>,
): number {
  let bytes = 0
  for (const { key, value, encoded } of entries) {
    // An encoded form is quicker to measure. The value and its other forms take a few times as much.
    const form = encoded?.findLast((each) => each !== undefined && each !== value)
    bytes += KEY_BYTES + 2 * weigh(key) + (form === undefined ? 2 * weigh(value) : 4 * weigh(form))
  }
  return bytes
}
