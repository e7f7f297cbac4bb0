/**
 * A store's latest changes, so that a hold can begin at a moment before the owner heard of it.
 *
 * A layered cache sends its `write` hold and does not wait for the reply before it writes to Redis.
 * The hold must then learn what it has missed. Otherwise: A sends a hold on k and writes k in Redis,
 * B deletes k in Redis and here, the owner only then reads A's hold, and A stores the deleted value.
 */
import type { Key } from '../../common/keys.js'

/** It is a power of two, and enough for a full batch from each of 32 processes. */
const REMEMBERED = 4096

export class RecentChanges {
  /** The count of changes so far, as an int32 that wraps around. */
  count = 0

  readonly #keys: Key[] = []
  /** The version with which each change spared the `write` holds, or undefined if it broke them. */
  readonly #versions: Array<number | undefined> = []
  /** How many of the latest changes are known. */
  #known = 0

  add(key: Key, version: number | undefined): void {
    this.#keys[this.count & (REMEMBERED - 1)] = key
    this.#versions[this.count & (REMEMBERED - 1)] = version
    this.count = (this.count + 1) | 0
    this.#known = Math.min(this.#known + 1, REMEMBERED)
  }

  /** Notes a change that may concern any key. */
  addWide(): void {
    this.add('', undefined)
    this.#known = 0
  }

  /** Visits the changes since the count was `count`. If some are unknown, it visits none and returns false. */
  since(count: number, visit: (key: Key, version: number | undefined) => void): boolean {
    if ((this.count - count) >>> 0 > this.#known) return false
    for (let i = count; i !== this.count; i = (i + 1) | 0)
      visit(this.#keys[i & (REMEMBERED - 1)], this.#versions[i & (REMEMBERED - 1)])
    return true
  }
}
