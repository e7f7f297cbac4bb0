/**
 * After a hand-over, the old daemon passes each connection's bytes on to its successor. So a request that
 * was on its way is neither lost nor sent twice, and a client needs to know nothing of hand-overs: it may
 * be of release 0.1.0, blocked, or exiting.
 */
import type { Duplex } from 'node:stream'
import { debug } from '../../common/debug.js'
import { codeOf, messageOf } from '../../common/errors.js'
import { MAX_PAUSE_MS } from '../../common/pauses.js'
import { nextTurn, realNow, sleep } from '../../common/timers.js'
import { type Address, socketPath } from '../../protocol/transport/address.js'
import { connectTo, ignoreWriteErrors } from '../../protocol/transport/sockets.js'

const RETRY_MS = 10
/** How long to go on trying after each error that a living successor can cause. */
const PATIENCE_MS: Record<string, number | undefined> = {
  // All the relays connect at once, and may be more than its listen backlog holds.
  EAGAIN: MAX_PAUSE_MS,
  // Its socket has been removed, and it will soon make another.
  ENOENT: 5000,
}

/** A client's stream, taken from its `Connection`. */
export interface Detached {
  readonly stream: Duplex
  /** The frames that bring a new connection to the same state, and the requests that have been read. */
  readonly opening: Array<Buffer | Iterable<Buffer>>
}

export interface Relay {
  /** Resolves once either end has closed, and the other has been given all that it was sent. */
  readonly ended?: Promise<unknown>
}

/** Resolves once the opening has been sent. */
export async function relay({ stream, opening }: Detached, address: Address): Promise<Relay> {
  const successor = await reach(address).catch((error: unknown) => {
    debug('cannot reach the successor: %s', messageOf(error))
    stream.destroy()
  })
  if (!successor) return {}
  ignoreWriteErrors(successor)
  const replies = forward(successor, stream)
  for (const part of opening) {
    for (const bytes of Buffer.isBuffer(part) ? [part] : part) {
      if (!successor.writable) break
      await new Promise((resolve) => successor.write(bytes, resolve))
      // A write that the socket takes at once gives the other relays no turn.
      await nextTurn()
    }
  }
  return { ended: Promise.all([forward(stream, successor), replies]) }
}

async function reach(address: Address): Promise<Duplex> {
  for (const start = realNow(); ; await sleep(RETRY_MS)) {
    try {
      return await connectTo(socketPath(address))
    } catch (error) {
      if (realNow() - start >= (PATIENCE_MS[codeOf(error) ?? ''] ?? 0)) throw error
    }
  }
}

function forward(from: Duplex, to: Duplex): Promise<void> {
  return new Promise((resolve) => {
    const finish = (): void => {
      // A stream that was paused may close with chunks in its buffer, and emits no `data` for them.
      from.unpipe(to)
      for (let chunk; (chunk = from.read() as Buffer | null);) if (to.writable) to.write(chunk)
      to.end()
      resolve()
    }
    if (from.closed) return finish()
    from.once('close', finish).pipe(to, { end: false })
    // Discard what nobody will read. The sender would otherwise stall before it saw the end.
    const discard = (): unknown => from.unpipe(to).resume()
    if (to.closed) discard()
    else to.once('close', discard)
  })
}
