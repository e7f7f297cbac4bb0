/**
 * Holds on keys, which tell whether a key has been written since some moment. A layered cache takes
 * one before it reads a slower layer, and fills the faster one only if the hold is intact.
 */
import { hasPrefix, type Key } from './keys.js'
import { renewed } from './renewed.js'

/**
 * The ways to take a hold.
 *
 * - `watch` is always granted.
 * - `write` is always granted. The caller has yet to write each key, so a fill does not break the hold.
 * - `lock` is refused for a key that another hold has locked.
 * - `steal` breaks the key's other holds, and then locks it.
 * - `share` locks the key even if other holds have locked it, and reports whether none had.
 */
export const HOLD_MODES = ['watch', 'write', 'lock', 'steal', 'share'] as const
export type HoldMode = (typeof HOLD_MODES)[number]

/** A presence hold only tells others that its process is there. It alone outlasts a hand-over. */
export const isPresence = (mode: HoldMode, lockMs: number): boolean =>
  mode === 'share' && lockMs === Infinity

export interface KeyHold {
  /** The keys on which the hold is still intact. */
  readonly keys: Set<Key>
  /**
   * Only for a `write` hold: each key that the caller has yet to write, with the highest version that
   * other writers have stored under that key since the hold was taken (0 if none).
   */
  readonly unwrittenKeys: Map<Key, number> | undefined
  readonly since: number
  /**
   * When the lock expires. The hold then remains as a watch, so that a stopped process can delay the
   * others only until this time.
   */
  readonly lockedUntil: number
}

export class Holds {
  #byKey = new Map<Key, Set<KeyHold>>()

  /** Returns the new hold and, for each key, whether no other hold had it locked. */
  take(keys: Key[], mode: HoldMode, lockMs: number): [KeyHold, boolean[]] {
    this.#byKey = renewed(this.#byKey)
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
   * Runs `write`, which breaks the key's holds, and then restores the `write` holds that have yet to
   * write the key. Each of them notes `version`, to tell later whether its own write came before or
   * after this one. A fill has version 0.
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
