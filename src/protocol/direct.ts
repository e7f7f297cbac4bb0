/**
 * How a client in the owner's own process reaches the owner: by plain calls, with no frames.
 *
 * The client and the owner may be of different releases, if the process has loaded both. So, like the
 * wire protocol, these interfaces only grow.
 */
import type { ReadableMemory } from './memory/layout.js'
import type { Notice } from './messages.js'
import type { ArgsOf, Operation, ResultOf } from './operations.js'

export interface DirectSession {
  /** Returns a promise only for work that did not fit in one slice. */
  run<Op extends Operation>(op: Op, args: ArgsOf<Op>): ResultOf<Op> | Promise<ResultOf<Op>>
  close(): void
  /** The count of operation codes that the owner knows. An owner of release 0.1.0 does not say. */
  readonly operations?: number
  /** What the client needs for near reads. An owner of release 0.1.0 does not provide it. */
  readonly reads?: ReadCounter & { readonly layout: number; readonly memory: ReadableMemory }
}

/** Reports a client's near reads to the owner, which updates its LRU order and its counts. */
export interface ReadCounter {
  /** Tells the eviction policy of a hit. */
  use(slot: number, hash: number): void
  /** Counts one read. A `get` is 1 hit or 1 miss, and a `peek` or `has` is neither. */
  count(hits: number, misses: number): void
}

export interface DirectOwner {
  /** `notify` is called in the middle of an operation, so it must not run the application's code. */
  openDirect(namespace: string, notify: (notice: Notice) => void): DirectSession
}
