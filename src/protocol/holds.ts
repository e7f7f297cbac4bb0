/** What a layered cache and the owner say to each other about holds. common/holds.ts explains a hold. */

/** When a write applies. With `else-delete`, a key whose hold has been broken is deleted. */
export const CONDITIONS = ['always', 'if-held', 'else-delete'] as const
export type Condition = (typeof CONDITIONS)[number]

/** What became of one key in a write. */
export const Written = { lost: 0, done: 1, deleted: 2, refused: 3 } as const
export type Written = (typeof Written)[keyof typeof Written]

/**
 * A `deleteByTag` whose tag starts with this also breaks every hold, since a write under a hold may be
 * about to add that tag. It is a prefix, and no argument, because released clients and owners know it so.
 */
export const BREAKS_HOLDS_PREFIX = 'hivecache/layers '
