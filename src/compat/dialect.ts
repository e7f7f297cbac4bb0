/**
 * Keys and values as lru-cache-for-clusters-as-promised treats them. In the primary (`local`), any key
 * or value is allowed and is kept by reference. A worker's arguments and results pass through JSON.
 */
import type { Key } from '../common/keys.js'
import { type Encoded, Mark, type Stored } from '../protocol/entry.js'
import { Codec } from '../values/codec.js'

const native = new Codec()
/** The prefix of keys that stand for something other than a string or a number. */
const ODD = '\0'

const json = {
  encode(value: unknown): Encoded {
    if (typeof value === 'string') return Mark.text + value
    return JSON.stringify(value) ?? native.encode(undefined)
  },
}

/**
 * Passes an argument through JSON, as the old package did: `undefined`, `NaN` and functions give
 * `null`.
 */
export function viaJson(argument: unknown): unknown {
  if (typeof argument === 'string' || Number.isFinite(argument)) return argument
  return JSON.parse(JSON.stringify(argument) ?? 'null')
}

export function toKey(given: unknown, local: boolean): Key {
  const key = local ? given : viaJson(given)
  if (typeof key === 'string') return key.startsWith(ODD) ? ODD + key : key
  if (key === undefined) return ODD
  const byIdentity = local && key !== null && typeof key !== 'boolean'
  return typeof key === 'number' || byIdentity ? key : ODD + JSON.stringify(key)
}

export function fromKey(key: Key): unknown {
  if (typeof key !== 'string' || !key.startsWith(ODD)) return key
  if (key === ODD) return undefined
  if (key.startsWith(ODD, 1)) return key.slice(1)
  try {
    return JSON.parse(key.slice(1))
  } catch {
    // The key is not in our encoding, so a SharedCache on the same namespace must have set it.
    return key
  }
}

export function toStored(value: unknown, local: boolean): Stored {
  if (typeof value === 'string') return json.encode(value)
  if (local) return typeof value === 'number' ? value : { value, codec: json }
  const text = JSON.stringify(value) ?? 'null'
  // What `toJSON` or a boxed primitive gives must be stored as that primitive would be.
  return /^[-"\d]/.test(text) ? toStored(JSON.parse(text), true) : text
}

export function fromStored(stored: Stored | undefined, local: boolean): unknown {
  return asResult(native.decode(stored), local)
}

export function asResult<T>(result: T, local: boolean): T | null {
  return !local && typeof result === 'number' && !Number.isFinite(result) ? null : result
}
