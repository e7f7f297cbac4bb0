import type { Key } from '../../common/keys.js'
import type { Effect } from '../../protocol/operations.js'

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
  /** The count of writes for each key. */
  readonly #keys = new Map<Key, number>()
  /** The count of writes that may change any key, such as `clear`. */
  #wide = 0

  concern(key: Key): boolean {
    return this.#wide > 0 || (this.#keys.size > 0 && this.#keys.has(key))
  }

  /** `change` is 1 when the write is queued, and -1 when it can have no further effect. */
  count(effect: Effect, subject: unknown, change: 1 | -1): void {
    if (effect === 'write-key') this.#countKey(subject as Key, change)
    else if (effect === 'write-keys')
      for (const key of subject as Key[]) this.#countKey(key, change)
    else this.#wide += change
  }

  #countKey(key: Key, change: number): void {
    const count = (this.#keys.get(key) ?? 0) + change
    if (count === 0) this.#keys.delete(key)
    else this.#keys.set(key, count)
  }
}
