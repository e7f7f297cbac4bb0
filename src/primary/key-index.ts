import type { Key } from '../protocol/entry.js'

/** The most keys in the first Map. */
const FIRST = 1 << 16
const SHARDS = 256

/**
 * Key to slot. One Map would do, but it holds at most 2^24 keys and rehashes all at once, which
 * takes tens of milliseconds at a million. So keys beyond the first 65,536 are spread over many
 * Maps, and a small store never pays for choosing one.
 */
export class KeyIndex {
  readonly #first = new Map<Key, number>()
  #shards: Array<Map<Key, number>> | undefined

  /** 0 if the key is not there. */
  get(key: Key): number {
    return this.#first.get(key) ?? this.#shards?.[shardOf(key)].get(key) ?? 0
  }

  /** The key must not be there. */
  add(key: Key, slot: number): void {
    if (this.#first.size < FIRST) {
      this.#first.set(key, slot)
      return
    }
    this.#shards ??= Array.from({ length: SHARDS }, () => new Map<Key, number>())
    this.#shards[shardOf(key)].set(key, slot)
  }

  delete(key: Key): void {
    if (!this.#first.delete(key)) this.#shards?.[shardOf(key)].delete(key)
  }
}

/** Keys that collide here only share a Map, so this may be cheap, and sample a long key. */
function shardOf(key: Key): number {
  let hash = typeof key === 'number' ? key | 0 : 0
  if (typeof key === 'string') {
    const step = 1 + (key.length >> 7)
    for (let i = key.length - 1; i >= 0; i -= step) hash = (hash * 31 + key.charCodeAt(i)) | 0
  }
  return Math.imul(hash, 0x9e3779b1) >>> 24
}
