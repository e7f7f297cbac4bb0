import type { Key } from '../../common/keys.js'
import type { Effect } from '../../protocol/operations.js'

/** The counts may have this many keys whose writes have all ended, beyond one for each pending write. */
const MAX_ENDED_KEYS = 256

/**
 * The keys that this process's unanswered writes to one namespace may change. A read of such a key
 * goes through the socket, behind the write. Otherwise: a caller sets k without awaiting, and reads
 * the old k from shared memory. A write that was sent and has timed out still counts, since the owner
 * may yet apply it.
 *
 * Pending reads do not count. If they did, each read would send the next one through the socket, and
 * a hot key would never return to near reads.
 */
export class PendingWrites {
  /**
   * The count of writes for each key. A count that falls to 0 stays until the Map is replaced, because
   * deleting would make V8 rebuild its table several times for each batch of writes.
   */
  #counts = new Map<Key, number>()
  /** The sum of the counts. */
  #total = 0
  /** The count of writes that may change any key, such as `clear`. */
  #wide = 0

  concern(key: Key): boolean {
    return this.#wide > 0 || (this.#total > 0 && !!this.#counts.get(key))
  }

  /** `change` is 1 when the write is queued, and -1 when it can have no further effect. */
  count(effect: Effect, subject: unknown, change: 1 | -1): void {
    if (effect === 'write-key') this.#countKey(subject as Key, change)
    else if (effect === 'write-keys')
      for (const key of subject as Key[]) this.#countKey(key, change)
    else this.#wide += change
  }

  #countKey(key: Key, change: number): void {
    const counts = this.#counts
    this.#total += change
    if (this.#total === 0) return void (this.#counts = new Map())
    counts.set(key, (counts.get(key) ?? 0) + change)
    if (counts.size <= 2 * this.#total + MAX_ENDED_KEYS) return
    this.#counts = new Map()
    for (const [each, count] of counts) if (count > 0) this.#counts.set(each, count)
  }
}
