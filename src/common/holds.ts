/**
 * Holds on keys, which tell whether a key has been written since some moment. A layered cache takes
 * one before it reads a slower layer, and fills the faster one only if the hold is intact.
 */
import { hasPrefix, type Key } from './keys.js'

/**
 * - `watch` is always granted.
 * - `write` is too. Its holder owes each key a write, so a fill does not break it.
 * - `lock` is refused for a key that another has locked.
 * - `steal` breaks the other holds first, and locks.
 * - `share` locks whoever else has, and says whether nobody had.
 */
export const HOLD_MODES = ['watch', 'write', 'lock', 'steal', 'share'] as const
export type HoldMode = (typeof HOLD_MODES)[number]

export interface KeyHold {
  /** Those that are intact. */
  readonly keys: Set<Key>
  /** For a `write`: each key that it has yet to write, and the latest version written there meanwhile. */
  readonly unwrittenKeys: Map<Key, number> | undefined
  readonly since: number
  /** A lock that has run out stays a watch, so that a stopped holder delays the others only so long. */
  readonly lockedUntil: number
}

export class Holds {
  readonly #byKey = new Map<Key, Set<KeyHold>>()

  /** Also returns, for each key, whether no other had it locked. */
  take(keys: Key[], mode: HoldMode, lockMs: number): [KeyHold, boolean[]] {
    const since = performance.now()
    const locks = mode !== 'watch' && mode !== 'write'
    const unwrittenKeys = mode === 'write' ? new Map(keys.map((key) => [key, 0])) : undefined
    const hold = {
      keys: new Set<Key>(),
      unwrittenKeys,
      since,
      lockedUntil: locks ? since + lockMs : 0,
    }
    const free = keys.map((key) => {
      if (mode === 'steal') this.break(key)
      const others = this.#byKey.get(key) ?? new Set()
      const isFree = !locks || ![...others].some((other) => other.lockedUntil > since)
      if (!isFree && mode === 'lock') return false
      this.#byKey.set(key, others.add(hold))
      hold.keys.add(key)
      return isFree
    })
    return [hold, free]
  }

  release(hold: KeyHold, keys: Iterable<Key> = hold.keys): void {
    for (const key of keys) {
      const holds = this.#byKey.get(key)
      if (hold.keys.delete(key) && holds!.delete(hold) && holds!.size === 0) this.#byKey.delete(key)
    }
  }

  break(key: Key): void {
    if (this.#byKey.size === 0) return
    for (const hold of this.#byKey.get(key) ?? []) hold.keys.delete(key)
    this.#byKey.delete(key)
  }

  /**
   * Runs a write that breaks every hold on the key but the writers': a fill, whose version is 0, or a
   * write whose version says whether it came before or after theirs.
   */
  sparingWriters<T>(key: Key, version: number, write: () => T): T {
    const writers = [...(this.#byKey.get(key) ?? [])].filter((hold) => hold.unwrittenKeys?.has(key))
    const result = write()
    for (const { keys, unwrittenKeys } of writers) {
      keys.add(key)
      unwrittenKeys!.set(key, Math.max(unwrittenKeys!.get(key)!, version))
    }
    if (writers.length > 0) this.#byKey.set(key, new Set(writers))
    return result
  }

  breakAll(prefix?: string): void {
    for (const key of this.#byKey.keys()) {
      if (prefix === undefined || hasPrefix(key, prefix)) this.break(key)
    }
  }
}
