/** Synchronous ways to write to the owner, for a process or thread whose event loop will not turn again. */
import { readSync, writeSync } from 'node:fs'
import type { Duplex } from 'node:stream'
import { codeOf } from '../../common/errors.js'
import { IS_DENO } from '../../common/runtime.js'
import { realNow } from '../../common/timers.js'
import { IpcStream } from '../../protocol/transport/cluster-ipc.js'

/** Both methods throw if the owner has gone, or has made no progress for `patience` ms. */
export interface Outlet {
  /** The bytes of the stream's present write that it has not passed to the system. */
  readonly unsentBytes: number
  write(bytes: Buffer, patience: number): void
  /** Blocks until the owner has sent these bytes, if the outlet can read. */
  waitFor?(bytes: Buffer, patience: number): void
}

interface SocketHandle {
  readonly fd: number
  readonly writeQueueSize: number
}

export function outletOf(stream: Duplex): Outlet {
  if (stream instanceof IpcStream) {
    return { unsentBytes: stream.unsentBytes, write: (bytes) => stream.writeNow(bytes) }
  }
  const handle = (stream as { _handle?: SocketHandle | null })._handle
  if (handle && handle.fd >= 0 && !IS_DENO) return new SocketOutlet(handle)
  // A Windows pipe has no descriptor, and Deno's `fs` refuses a socket's. The stream passes on what the
  // system takes at once.
  return { unsentBytes: 0, write: (bytes) => void stream.write(bytes) }
}

/** Blocks for a millisecond. Throws if the deadline has passed. */
export function nap(deadline: number): void {
  if (realNow() > deadline) throw new Error('the owner does not answer')
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1)
}

/** Polls the socket's descriptor, which does not block. */
class SocketOutlet implements Outlet {
  readonly unsentBytes: number
  readonly #fd: number
  readonly #buffer = Buffer.allocUnsafe(64 * 1024)

  constructor({ fd, writeQueueSize }: SocketHandle) {
    this.#fd = fd
    this.unsentBytes = writeQueueSize
  }

  write(bytes: Buffer, patience: number): void {
    let deadline = realNow() + patience
    for (let at = 0; at < bytes.length;) {
      const written = unlessBusy(() => writeSync(this.#fd, bytes, at))
      if (written) {
        at += written
        deadline = realNow() + patience
      } else {
        // Discard the replies, because the owner stops reading from a client that leaves them unread.
        this.#read(deadline)
      }
    }
  }

  waitFor(bytes: Buffer, patience: number): void {
    const deadline = realNow() + patience
    for (let seen = Buffer.alloc(0); !seen.includes(bytes);) {
      seen = Buffer.concat([seen.subarray(-bytes.length), this.#read(deadline)])
    }
  }

  /** Returns what has arrived. If nothing has, this naps first. */
  #read(deadline: number): Buffer {
    const length = unlessBusy(() => readSync(this.#fd, this.#buffer))
    if (length === 0) throw new Error('the connection was closed')
    if (length === undefined || realNow() > deadline) nap(deadline)
    return this.#buffer.subarray(0, length ?? 0)
  }
}

function unlessBusy(transfer: () => number): number | undefined {
  try {
    return transfer()
  } catch (error) {
    if (codeOf(error) !== 'EAGAIN') throw error
  }
}
