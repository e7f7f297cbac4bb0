/**
 * Bounds the heap that clients' leases and holds take in the owner. Each client bounds its own pending
 * calls, but many clients, or one with a larger heap, could still fill the owner's.
 */
import { CacheError } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import { HEAP_SHARE } from '../../common/pending.js'
import { byteSize } from '../../protocol/entry.js'
import type { Peer } from '../peer.js'

/** The estimated heap of a lease or a hold, and of each key or tag in it beside its text. */
const BASE_BYTES = 512
const ITEM_BYTES = 384
/** A client with less than this is served even when others have filled the share, up to twice the share. */
const MODEST_BYTES = 256 * 1024

let total = 0
const byPeer = new WeakMap<Peer, number>()

/**
 * Charges the client for something with these keys and tags, and returns the bytes to `refund`. Throws
 * if there is no room.
 */
export function charge(peer: Peer, items: readonly Key[]): number {
  // The owner's own process counts its calls itself.
  if (!peer.remote) return 0
  const own = byPeer.get(peer) ?? 0
  if (total >= (own < MODEST_BYTES ? 2 : 1) * HEAP_SHARE) {
    const message = `The owner has too many loads and layered calls pending: they hold about ${total} bytes. Await some before starting more.`
    throw new CacheError('ERR_CACHE_OVERLOADED', message)
  }
  const bytes = items.reduce<number>((sum, item) => sum + ITEM_BYTES + byteSize(item), BASE_BYTES)
  byPeer.set(peer, own + bytes)
  total += bytes
  return bytes
}

export function refund(peer: Peer, bytes: number): void {
  if (bytes === 0) return
  byPeer.set(peer, byPeer.get(peer)! - bytes)
  total -= bytes
}
