/**
 * Keeps a stack overflow out of the store. In the owner's own process a request runs on its caller's
 * stack, where any call may throw. Otherwise: a runaway recursion sets a key at each level, the stack ends
 * in the middle of a write, and the record stays half written under a lock that nobody releases.
 *
 * A check takes several microseconds, so only one request in PERIOD makes it, and asks for enough stack
 * for all of them.
 */

const PERIOD = 64
/** V8 throws if it must compile a function with under 40 kB of stack left. The rest is for our frames. */
const REQUEST_BYTES = 48 * 1024
/** The caller's stack may grow by this much between two requests. */
const LEVEL_BYTES = 1024

let filler: undefined[] | undefined
let unchecked = 0

const ignore = (): void => {}

/** Runs a request that may change a store. Near the stack's end, it throws the RangeError before that. */
export function guardingStack<A, B, C, R>(run: (a: A, b: B, c: C) => R, a: A, b: B, c: C): R {
  try {
    if (--unchecked < 0) {
      // Arguments are pushed on the stack.
      filler ??= new Array<undefined>((REQUEST_BYTES + PERIOD * LEVEL_BYTES) / 8)
      Reflect.apply(ignore, undefined, filler)
      unchecked = PERIOD - 1
    }
    return run(a, b, c)
  } catch (error) {
    // A caller that catches an overflow may try again at each level, on its way back up.
    unchecked = 0
    throw error
  }
}
