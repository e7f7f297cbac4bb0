/**
 * The change log: a ring of records in a file, which the owner writes and its clients read.
 *
 * Record `n` is at byte `(n % records) * 16`, little-endian:
 *
 *   f64 n | i32 hash | i32 check
 *
 * A hash of 0 or more says that a key with that hash changed. A negative one is the complement of a
 * namespace's hash, and says that anything in that namespace may have. The ring starts out full of
 * records that mean nothing, so a reader that expects `n` finds there one of three things: `n`, which
 * is news; `n - records`, which means that there is none; or anything else, which means that it has
 * been lapped or has read half a write. A log that is truncated, removed or read-only is dead.
 */

export const RECORD_BYTES = 16
export const RING_RECORDS = 1 << 15

/**
 * A client trusts a log for this long after it last saw the file in its place. Whoever cannot
 * truncate a log, because it has been removed, waits this long instead.
 */
export const PRESENCE_MS = 25

/** What the owner tells a client ahead of the first near copy that depends on this log. */
export type LogAnnouncement = [path: string, head: number, records: number]

export function hashNamespace(name: string): number {
  return hashKey(0x1f3d5b79, name)
}

/** 31 bits. Keys that collide only cost each other their copies. */
export function hashKey(namespaceHash: number, key: string | number): number {
  const text = typeof key === 'string' ? key : String(key)
  let hash = namespaceHash
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193)
  return mix(hash) >>> 1
}

export function writeRecord(view: DataView, at: number, sequence: number, hash: number): void {
  view.setFloat64(at, sequence, true)
  view.setInt32(at + 8, hash, true)
  view.setInt32(at + 12, checkOf(view, at), true)
}

/** NaN if the record is torn. */
export function sequenceAt(view: DataView, at: number): number {
  return view.getInt32(at + 12, true) === checkOf(view, at) ? view.getFloat64(at, true) : NaN
}

export function hashAt(view: DataView, at: number): number {
  return view.getInt32(at + 8, true)
}

function checkOf(view: DataView, at: number): number {
  const sequence = mix(mix(view.getInt32(at, true) ^ 0x2545f491) ^ view.getInt32(at + 4, true))
  return mix(sequence ^ view.getInt32(at + 8, true))
}

/** Spreads each bit over the whole word, and loses none. */
function mix(word: number): number {
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b)
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35)
  return word ^ (word >>> 16)
}
