/**
 * A mark is the tag that a layered cache gives its copies from Redis. Its start must stay as it is: other
 * releases on the machine mark their copies so, and an owner of release 0.1.0 knows it.
 */
export const MARK_PREFIX = 'hivecache/layers '

export const isMark = (tag: string): boolean => tag.startsWith(MARK_PREFIX)
