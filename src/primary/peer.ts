import type { ClientOverview, Notice } from '../protocol/messages.js'
import { type Stored, toEncoded } from '../protocol/values/entry.js'

/** The client's end of a session, which is all that a namespace's features need to know of it. */
export interface Peer {
  /** It is in another process or thread, where object keys and values kept by reference cannot go. */
  readonly remote: boolean
  /** A remote client's row in the owner's overview. */
  readonly overview?: ClientOverview
  notify(notice: Notice): void
  /** False while the client is so far behind that no more values should be queued for it. */
  hasRoom(): boolean
}

/** The value in a form that the client can take. Throws if it is kept by reference and cannot be encoded. */
export function encodeFor<T extends Stored | undefined>(peer: Peer, value: T): T {
  return typeof value === 'object' && peer.remote ? (toEncoded(value) as T) : value
}

/** For a value that is only being reported. One that cannot be encoded must not fail the write. */
export function tryToEncodeFor(peer: Peer, value: Stored | undefined): Stored | undefined {
  try {
    return encodeFor(peer, value)
  } catch {
    return undefined
  }
}
