/** How a client in the owner's own process reaches it: by a call, with no frames. */
import type { Notice } from './messages.js'
import type { ArgsOf, Operation, ResultOf } from './operations.js'

export interface DirectSession {
  /** Returns a promise only for work that did not fit in one slice. */
  run<Op extends Operation>(op: Op, args: ArgsOf<Op>): ResultOf<Op> | Promise<ResultOf<Op>>
  close(): void
}

export interface DirectOwner {
  /** `notify` is called in the middle of an operation: it must not run a user's code. */
  openDirect(namespace: string, notify: (notice: Notice) => void): DirectSession
}
