/**
 * Delivers a link's pending writes when its process or thread exits. The exit waits until the owner has
 * applied them, so that whoever sees the process end also sees its writes.
 */
import { randomInt } from 'node:crypto'
import type { Duplex } from 'node:stream'
import { debug } from '../../common/debug.js'
import { messageOf } from '../../common/errors.js'
import { isWrite, OPERATIONS } from '../../protocol/operations.js'
import { FrameWriter } from '../../protocol/wire/frame-writer.js'
import { FrameType } from '../../protocol/wire/frames.js'
import type { Dialer } from './connector.js'
import { argsWithoutPolicy } from './no-policy.js'
import { type Outlet, outletOf } from './outlets.js'
import { Call, type Request } from './request.js'

/** An exit waits for a silent owner as long as the writes' `timeout`, but within these bounds. */
const MIN_PATIENCE_MS = 1000
const MAX_PATIENCE_MS = 10_000
const WRITE_BYTES = 256 * 1024

const hooks = new Set<() => void>()
const runHooks = (): void => hooks.forEach((hook) => hook())

/** All links share one listener. Returns a function that removes the hook. */
export function atExit(hook: () => void): () => void {
  if (hooks.size === 0) process.on('exit', runHooks)
  hooks.add(hook)
  return () => {
    hooks.delete(hook)
    if (hooks.size === 0) process.off('exit', runHooks)
  }
}

/** What a link has yet to deliver. */
export interface Undelivered {
  /** The link's stream, once the owner has welcomed it. */
  readonly stream: Duplex | undefined
  /** The requests that open the link's namespaces on a new connection. */
  readonly openings: Request[]
  readonly sent: Request[]
  readonly queued: Request[]
}

export class ExitSender {
  readonly #dialer: Dialer
  /** The latest chunks that the stream could not send at once, oldest first. */
  #held: Buffer[] = []
  #outlet: Outlet | undefined
  /** The handles that are open on a connection that was made at exit. */
  readonly #opened = new Set<number>()
  #hasFailed = false

  constructor(dialer: Dialer) {
    this.#dialer = dialer
  }

  /**
   * Notes a chunk that the stream holds, and forgets those that it has sent since. Node gives no access to
   * a write that is under way, and the frames that follow it make sense only once it is complete.
   */
  track(stream: Duplex | undefined, chunk?: Buffer): void {
    if (chunk) this.#held.push(chunk)
    if (this.#held.length > 0) this.#held = lastBytes(this.#held, stream?.writableLength ?? 0)
  }

  /**
   * Sends the requests if any is a user's write, and returns whether it tried. Later `exit` listeners may
   * cause further calls.
   */
  send({ stream, openings, sent, queued }: Undelivered): boolean {
    const writes = [...sent, ...queued].filter(isUsersWrite)
    if (writes.length === 0 || this.#hasFailed) return false
    const timeout = writes.reduce((ms, { caller }) => Math.max(ms, caller.timeout), MIN_PATIENCE_MS)
    const patience = Math.min(timeout, MAX_PATIENCE_MS)
    try {
      const unopened = stream ? [] : openings.filter(({ handle }) => !this.#opened.has(handle))
      for (const { handle } of unopened) this.#opened.add(handle)
      this.#outlet ??= stream ? this.#takeOver(stream, patience) : this.#dialer.dialNow(patience)
      deliver(this.#outlet, [...unopened, ...queued], writes[0].handle, patience)
    } catch (error) {
      this.#hasFailed = true
      debug('cannot deliver the pending writes at exit: %s', messageOf(error))
    }
    return true
  }

  #takeOver(stream: Duplex, patience: number): Outlet {
    const outlet = outletOf(stream)
    const { writableBuffer = [] } = stream as { writableBuffer?: Array<{ chunk: Buffer }> }
    const unsent = writableBuffer.reduce((sum, { chunk }) => sum + chunk.length, outlet.unsentBytes)
    for (const chunk of lastBytes(this.#held, unsent)) outlet.write(chunk, patience)
    return outlet
  }
}

function isUsersWrite(request: Request): request is Call {
  return request instanceof Call && isWrite(OPERATIONS[(request as Call).op].effect)
}

/** Sends the requests with no ids, so that they get no replies, and then waits for the reply to a ping. */
function deliver(outlet: Outlet, requests: Request[], handle: number, patience: number): void {
  const writer = new FrameWriter()
  for (const request of requests) {
    // The owner may not have said which release it is, and an older one would refuse all the settings.
    writer.write(request.type, 0, request.handle, argsWithoutPolicy(request.type, request.args))
    if (writer.length >= WRITE_BYTES) outlet.write(writer.take(), patience)
  }
  // The exit may come in the middle of a frame from the owner, so the reply is found by its bytes. Its id
  // is random, and above those of other requests, so that no other frame or value contains them.
  const id = randomInt(2 ** 30, 2 ** 31)
  writer.write(FrameType.request + OPERATIONS.ping.code, id, handle, [])
  outlet.write(writer.take(), patience)
  writer.write(FrameType.result, id, 0, true)
  outlet.waitFor?.(writer.take(), patience)
}

function lastBytes(chunks: Buffer[], count: number): Buffer[] {
  const last: Buffer[] = []
  for (let i = chunks.length - 1; i >= 0 && count > 0; count -= chunks[i--].length) {
    last.push(chunks[i].subarray(-count))
  }
  return last.reverse()
}
