/**
 * Keys, values and messages in Redis, as docs/formats.md describes them. They outlive releases, and
 * machines with different releases share them, so whatever this has once written must stay readable.
 */
import { type EntryLine, fromJsonForm, toJsonForm } from '../files/entry-line.js'
import type { Listener } from '../layers/drivers/driver.js'
import type { LayerKey } from '../layers/options.js'
import type { Codec } from '../values/codec.js'
import { type Encoded, isJson } from '../protocol/entry.js'

const TYPED = /^(number|buffer|v8|serializer-text|serializer-bytes):/

/** JSON keeps 1 and '1' apart, and escapes the lone surrogates that UTF-8 would merge. */
const spellKey = (key: LayerKey): string =>
  typeof key === 'number' ? String(key) : JSON.stringify(key)

function readKey(spelled: string): LayerKey {
  if (!spelled.startsWith('"')) return Number(spelled)
  // Every process reads every written key, and most keys have no escape for JSON.parse to undo.
  return /^"[^\\"]*"$/.test(spelled) ? spelled.slice(1, -1) : (JSON.parse(spelled) as string)
}

/** The Redis key of a value. The braces put it in the same hash slot of a cluster as its lock. */
export const nameOf = (prefix: string, key: LayerKey): string => `${prefix}:{${spellKey(key)}}`

export const lockOf = (name: string): string => `${name}:lock`

/** SCAN patterns for the locks and the values of the keys that start with `start`. */
export function patternsOf(
  prefix: string,
  start: string | undefined,
): [locks: string, values: string] {
  const literal = `${prefix}:{${start === undefined ? '' : JSON.stringify(start).slice(0, -1)}`
  const escaped = literal.replace(/[*?[\]\\^-]/g, '\\$&')
  return [`${escaped}*}:lock`, `${escaped}*}`]
}

export const channelOf = (prefix: string): string => `${prefix}:changes`

/** The text that Redis stores for a value. A number is stored as its digits, so Redis can add to it. */
export function toText(encoded: Encoded): string {
  if (typeof encoded === 'string' && isJson(encoded)) return encoded
  const { type, value } = toJsonForm(encoded)
  return `${type ? `${type}:` : ''}${JSON.stringify(value)}`
}

/** Decodes the text that Redis stores. Throws if the text is not in a format that `toText` writes. */
export function fromText(text: string, codec: Codec): unknown {
  const type = TYPED.exec(text)?.[1] as EntryLine['type']
  if (!type) return JSON.parse(text)
  return codec.decode(fromJsonForm({ type, value: JSON.parse(text.slice(type.length + 1)) }))
}

export const changeMessage = (origin: string, keys: LayerKey[], store?: string): string =>
  JSON.stringify({ origin, keys: keys.map(spellKey), store })

export const clearMessage = (origin: string, prefix: string | undefined): string =>
  JSON.stringify({ origin, prefix })

/**
 * Passes an invalidation message to the listener. A message that cannot be understood may come from a
 * later release, so it is treated as a clear of every key.
 */
export function deliver(message: string, listener: Listener): void {
  let origin = ''
  let prefix: string | undefined
  let keys: LayerKey[] | undefined
  let store: unknown
  try {
    const fields = JSON.parse(message) as {
      origin?: unknown
      keys?: string[]
      prefix?: unknown
      store?: unknown
    }
    keys = fields.keys?.map(readKey)
    if (typeof fields.prefix === 'string') prefix = fields.prefix
    if (typeof fields.origin === 'string') origin = fields.origin
    store = fields.store
  } catch {
    // `keys` stays undefined, so the message is delivered as a clear.
  }
  if (keys) listener.changed(origin, keys, store)
  else listener.cleared(origin, prefix)
}
