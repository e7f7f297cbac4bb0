import type { Key } from '../../protocol/entry.js'
import type { Effect } from '../../protocol/operations.js'

/**
 * What one namespace's unanswered requests from this process concern. A read of such a key follows
 * them through the socket. Otherwise: a caller sets k without awaiting, and reads the old k from memory.
 *
 * Reads count too, since a read of memory could overtake one and see an older value than it will. So
 * does a request that was sent and has timed out: the owner may still apply it.
 */
export class Unanswered {
  /** The count of requests for each key. */
  readonly #keys = new Map<Key, number>()
  /** Requests that may change any key. */
  #wide = 0

  /** Whether `count` has anything to do for such a request. */
  static tracks(effect: Effect): boolean {
    return effect !== 'read' && effect !== 'owner'
  }

  concern(key: Key): boolean {
    return this.#wide > 0 || (this.#keys.size > 0 && this.#keys.has(key))
  }

  /** `change` is 1 when the request is queued, and -1 when it can have no further effect. */
  count(effect: Effect, subject: unknown, change: 1 | -1): void {
    if (effect === 'write') this.#wide += change
    else if (effect === 'read-key' || effect === 'write-key') this.#countKey(subject as Key, change)
    else for (const key of subject as Key[]) this.#countKey(key, change)
  }

  #countKey(key: Key, change: number): void {
    const count = (this.#keys.get(key) ?? 0) + change
    if (count === 0) this.#keys.delete(key)
    else this.#keys.set(key, count)
  }
}
