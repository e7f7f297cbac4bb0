import type { ClientOverview, Notice } from '../protocol/messages.js'
import { type Stored, toEncoded } from '../protocol/entry.js'

/** The client's end of a session, which is all that a namespace's features need to know of it. */
export interface Peer {
  /**
   * Whether the client is in another process or thread, which object keys and values kept by reference
   * cannot reach.
   */
  readonly remote: boolean
  /** A remote client's row in the owner's overview. */
  readonly overview?: ClientOverview
  notify(notice: Notice): void
  /** False while the client is so far behind that no more values should be queued for it. */
  hasRoom(): boolean
}

/**
 * Returns the value in a form that the client can receive. Throws if the client is remote and the value
 * is kept by reference and cannot be encoded.
 */
export function encodeFor<T extends Stored | undefined>(peer: Peer, value: T): T {
  return typeof value === 'object' && peer.remote ? (toEncoded(value) as T) : value
}

/**
 * Like `encodeFor`, but returns undefined on failure. It is for values in events and reports, where one
 * that cannot be encoded must not fail the write.
 */
export function tryToEncodeFor(peer: Peer, value: Stored | undefined): Stored | undefined {
  try {
    return encodeFor(peer, value)
  } catch {
    return undefined
  }
}
