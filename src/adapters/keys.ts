/**
 * Turns a host's key into an entry's key. A host's memory store takes any key that a Map does, but an
 * entry's key is a string of bounded length. An ordinary string is used as it is, and any other key is
 * hashed. An adapter that lists its keys stores a hashed one beside the value.
 */
import { types } from 'node:util'
import { digest } from '../common/digest.js'
import { CacheError, show } from '../common/errors.js'
import { MAX_KEY_LENGTH } from '../common/limits.js'

/** Comes before each hash. A string that starts with it is hashed too, so that it cannot pass for one. */
const HASHED = '\0#'

export class HostKey {
  /** The key of the entry in the cache. */
  readonly entryKey: string
  readonly #original: unknown
  readonly #isHashed: boolean

  constructor(prefix: string, given: unknown) {
    const key = (this.#original = primitiveOf(given))
    const fits = typeof key === 'string' && prefix.length + key.length <= MAX_KEY_LENGTH
    this.#isHashed = !fits || key.startsWith(HASHED)
    this.entryKey =
      prefix + (this.#isHashed ? HASHED + digest(`${typeof key} ${String(key)}`, 64) : String(key))
  }

  /** What to store for a value. */
  wrap(value: unknown): unknown {
    return this.#isHashed && value !== undefined ? [this.#original, value] : value
  }

  /** The value in what was stored. */
  unwrap(stored: unknown): unknown {
    return this.#isHashed ? (stored as unknown[] | undefined)?.[1] : stored
  }
}

/** The host's key and value for an entry of a listing. */
export function hostEntry(prefix: string, [key, stored]: [unknown, unknown]): [unknown, unknown] {
  const rest = (key as string).slice(prefix.length)
  return rest.startsWith(HASHED) ? (stored as [unknown, unknown]) : [rest, stored]
}

/**
 * A Map tells objects and symbols apart by identity, which other processes cannot see. An object that
 * has a text of its own, such as an ObjectId, is known by that text. The others are refused.
 */
function primitiveOf(key: unknown): unknown {
  const isObject = typeof key === 'object' && key !== null
  if (!isObject && typeof key !== 'function' && typeof key !== 'symbol') return key
  // The text of a Date leaves out its milliseconds, and that of a Buffer its invalid bytes.
  if (isObject && 'toString' in key && !types.isDate(key) && !ArrayBuffer.isView(key)) {
    const text = (key as { toString(): unknown }).toString()
    if (typeof text === 'string' && !text.includes('[object ')) return text
  }
  throw new CacheError(
    'ERR_CACHE_INVALID_KEY',
    `Other processes cannot recognize the key ${show(key)}. Use a string that identifies it.`,
  )
}
