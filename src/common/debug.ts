import { debuglog } from 'node:util'

/** Prints when the process runs with `NODE_DEBUG=hivecache`. Never pass it a key or a value. */
export const debug: (format: string, ...values: unknown[]) => void = debuglog('hivecache')
