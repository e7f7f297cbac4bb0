/**
 * How a client in the owner's own process reaches it: by a call, with no frames.
 *
 * The two may be of different releases, if the process has loaded both. So, like the wire protocol,
 * these interfaces only grow.
 */
import type { ReadableMemory } from './memory/layout.js'
import type { Notice } from './messages.js'
import type { ArgsOf, Operation, ResultOf } from './operations.js'

export interface DirectSession {
  /** Returns a promise only for work that did not fit in one slice. */
  run<Op extends Operation>(op: Op, args: ArgsOf<Op>): ResultOf<Op> | Promise<ResultOf<Op>>
  close(): void
  /** Absent in release 0.1.0. */
  readonly reads?: ReadCounter & { readonly layout: number; readonly memory: ReadableMemory }
}

/** Takes the reads that a client answers itself to the owner's order of use and its counts. */
export interface ReadCounter {
  /** The entry has been used. */
  use(slot: number, hash: number): void
  /** One read. A `get` is 1 hit or 1 miss, and a `peek` or `has` is neither. */
  count(hits: number, misses: number): void
}

export interface DirectOwner {
  /** `notify` is called in the middle of an operation: it must not run a user's code. */
  openDirect(namespace: string, notify: (notice: Notice) => void): DirectSession
}
