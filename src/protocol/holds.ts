/** The types that a layered cache and the owner exchange about holds. common/holds.ts explains a hold. */

/**
 * When a layered write applies to a key.
 *
 * - `always` writes it, whatever has become of the hold.
 * - `if-held` writes it only if its hold is intact.
 * - `else-delete` writes it if its hold is intact, and otherwise deletes it.
 */
export const CONDITIONS = ['always', 'if-held', 'else-delete'] as const
export type Condition = (typeof CONDITIONS)[number]

/**
 * What became of one key in a write. `lost`: its hold was broken, so nothing was written. `deleted`: an
 * existing entry was deleted. `refused`: the value was too large. `done`: any other result.
 */
export const Written = { lost: 0, done: 1, deleted: 2, refused: 3 } as const
export type Written = (typeof Written)[keyof typeof Written]
