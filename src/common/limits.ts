/** The fixed limits. docs/limits.md states them for users. */

const MiB = 1024 * 1024

/** `maxSize` of a namespace that has neither `max` nor `maxSize`. */
export const DEFAULT_MAX_SIZE = 256 * MiB
/** Bytes that an entry is charged beyond its key and value: its slot and its place in the index. */
export const ENTRY_OVERHEAD = 80

/** The most bytes in one encoded value, unless the instance has a larger `maxEntrySize`. */
export const DEFAULT_VALUE_BYTES = 64 * MiB
export const MAX_VALUE_BYTES = 256 * MiB
/** Levels of nesting in a value: well short of where a decoder would overflow the stack. */
export const MAX_VALUE_DEPTH = 500
export const MAX_KEY_LENGTH = MiB
/** The package that compat replaces takes any key, so the owner accepts longer ones than a cache sends. */
export const MAX_COMPAT_KEY_LENGTH = 64 * MiB
/** Characters in a namespace, an owner's name or a tag. */
export const MAX_NAME_LENGTH = 1024
export const MAX_TAGS = 64
export const MAX_NAMESPACES = 10_000

/** Items in one call of a batch method. */
export const MAX_BATCH = 100_000
/** A batch or a listing travels in pages, which end once they hold this many items or bytes. */
export const PAGE_ITEMS = 2048
export const PAGE_BYTES = MiB
/** Listings that one process may have open on a namespace. */
export const MAX_CURSORS = 256

/** Calls that one process may have pending with an owner, and the bytes of those not yet sent. */
export const MAX_PENDING_CALLS = 100_000
export const MAX_PENDING_BYTES = 256 * MiB

/** The largest frame holds two values, the old and the new. */
export const MAX_FRAME_BYTES = 2 * MAX_VALUE_BYTES + 16 * MiB
/** The longest delay of a timer, in milliseconds. Node fires a timer with a longer delay at once. */
export const MAX_TIMER = 2 ** 31 - 1
