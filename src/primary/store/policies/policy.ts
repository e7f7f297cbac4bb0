/**
 * Decides which entry a full store evicts. A policy keeps its order in the ring of `Slots`, where a new
 * entry arrives at the newest end. Listings, snapshots and hand-overs follow that ring, and so need to
 * know nothing of policies. A new policy must accept the ring in any order.
 */
export interface Policy {
  added(slot: number, size: number): void
  /** The entry was read, touched or overwritten. */
  used(slot: number): void
  /** An overwrite has changed the entry's size by this much. */
  resized(slot: number, change: number): void
  /** Called while the entry is still in the ring. */
  removing(slot: number, size: number): void
  renumbered(from: number, to: number): void
  /**
   * Returns the entry to evict, which the caller must then remove. The store must not be empty. It is
   * never `spared`, the entry that is being written, unless there is no other.
   */
  victim(spared: number): number
}
