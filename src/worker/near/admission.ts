/**
 * Decides which reads make a near copy. A copy saves only the decoding, and the garbage collector must
 * move all its objects twice, which costs as much as several reads save. So a key gets a copy only once
 * it has been read that often without a change, and keeps one only while its copies pay.
 */

/** What filling a copy costs, counted in the reads that it must serve to make up for that. */
const FILL_COST = 4
/** A key that has begun to change often must not live on its old credit for long. */
const MAX_CREDIT = 8 * FILL_COST
const PLACES = 1 << 14
const COUNT_BITS = 0xff

/**
 * Counts reads, for all namespaces. The low bits of a key's hash lead to a word with a fingerprint of
 * the version that was last read there, and a count. A key that is rarely read loses its place to
 * another key before its count gets far.
 */
let counts: Int32Array | undefined

/** Counts a read that no copy served, and returns whether this version has had enough of them. */
export function isReadOften(hash: number, stripe: number): boolean {
  counts ??= new Int32Array(PLACES)
  const place = hash & (PLACES - 1)
  const fingerprint = (hash ^ (stripe << 8)) & ~COUNT_BITS
  const before = (counts[place] & ~COUNT_BITS) === fingerprint ? counts[place] & COUNT_BITS : 0
  const reads = before === FILL_COST ? before : (before + 1) & COUNT_BITS
  counts[place] = fingerprint | reads
  return reads === FILL_COST
}

/** For a version that cannot have a copy. Its count must now wrap around before it is tried again. */
export function postpone(hash: number): void {
  if (counts) counts[hash & (PLACES - 1)]++
}

/** A key's credit once its outdated copy has been refilled. Below 0, the refill would not pay. */
export const creditAfterRefill = (credit: number): number =>
  Math.min(credit, MAX_CREDIT) - FILL_COST
