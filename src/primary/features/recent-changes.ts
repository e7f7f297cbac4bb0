/**
 * A store's latest changes, so that a hold can begin at a moment before the owner heard of it.
 *
 * A layered cache sends its `write` hold and does not wait for the reply before it writes to Redis.
 * The hold must then learn what it has missed. Otherwise: A sends a hold on k and writes k in Redis,
 * B deletes k in Redis and here, the owner only then reads A's hold, and A stores the deleted value.
 */

/** This is enough for a full batch from each of 32 processes. */
const REMEMBERED = 4096
/** The remembered keys count towards no bound, so a longer key is not kept. */
const LONGEST_REMEMBERED_KEY = 1024

/**
 * What a change did to the `write` holds: it broke those of its key, or those of all keys with that
 * prefix, or it spared them and stored this version.
 */
export type Impact = 'key' | 'prefix' | number

export class RecentChanges {
  /** The count of changes so far, as an int32 that wraps around. */
  count = 0

  /** Two rings, which grow to `REMEMBERED` places. */
  readonly #keys: Array<string | number> = []
  readonly #impacts: Impact[] = []
  #next = 0

  /** An undefined key stands for every key. No hold can then begin before this change. */
  add(key: string | number | undefined, impact: Impact): void {
    this.count = (this.count + 1) | 0
    if (key === undefined || (typeof key === 'string' && key.length > LONGEST_REMEMBERED_KEY)) {
      this.#keys.length = this.#impacts.length = this.#next = 0
      return
    }
    this.#keys[this.#next] = key
    this.#impacts[this.#next] = impact
    this.#next = (this.#next + 1) % REMEMBERED
  }

  /** Visits the changes since the count was `count`. If some are forgotten, it visits none and returns false. */
  since(count: number, visit: (key: string | number, impact: Impact) => void): boolean {
    const missed = (this.count - count) >>> 0
    if (missed > this.#keys.length) return false
    for (let back = missed; back > 0; back--) {
      const place = (this.#next - back + REMEMBERED) % REMEMBERED
      visit(this.#keys[place], this.#impacts[place])
    }
    return true
  }
}
