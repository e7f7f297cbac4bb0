/**
 * Keys, values and messages in Redis, as docs/formats.md describes them. They outlive releases, and
 * machines with different releases share them, so whatever this has once written must stay readable.
 */
import { type EntryLine, fromJsonForm, toJsonForm } from '../files/entry-line.js'
import type { Listener } from '../layers/drivers/driver.js'
import type { LayerKey } from '../layers/options.js'
import { type Codec, isJson } from '../protocol/values/codec.js'
import type { Encoded } from '../protocol/values/entry.js'

const TYPED = /^(number|buffer|v8|serializer-text|serializer-bytes):/

/** JSON keeps 1 and '1' apart, and escapes the lone surrogates that UTF-8 would merge. */
const spellKey = (key: LayerKey): string =>
  typeof key === 'number' ? String(key) : JSON.stringify(key)

/** The braces put a value and its lock in one slot of a cluster. */
export function keysOf(prefix: string, key: LayerKey): [value: string, lock: string] {
  const name = `${prefix}:{${spellKey(key)}}`
  return [name, `${name}:lock`]
}

/** For SCAN: the locks and the values of the keys that start with `start`. */
export function patternsOf(
  prefix: string,
  start: string | undefined,
): [locks: string, values: string] {
  const literal = `${prefix}:{${start === undefined ? '' : JSON.stringify(start).slice(0, -1)}`
  const escaped = literal.replace(/[*?[\]\\^-]/g, '\\$&')
  return [`${escaped}*}:lock`, `${escaped}*}`]
}

export const channelOf = (prefix: string): string => `${prefix}:changes`

/** A number is its digits, which Redis can count with. */
export function toText(encoded: Encoded): string {
  if (typeof encoded === 'string' && isJson(encoded)) return encoded
  const { type, value } = toJsonForm(encoded)
  return `${type ? `${type}:` : ''}${JSON.stringify(value)}`
}

/** Throws if it is none of ours. */
export function fromText(text: string, codec: Codec): unknown {
  const type = TYPED.exec(text)?.[1] as EntryLine['type']
  if (!type) return JSON.parse(text)
  return codec.decode(fromJsonForm({ type, value: JSON.parse(text.slice(type.length + 1)) }))
}

export const changeMessage = (origin: string, keys: LayerKey[], store?: string): string =>
  JSON.stringify({ origin, keys: keys.map(spellKey), store })

export const clearMessage = (origin: string, prefix: string | undefined): string =>
  JSON.stringify({ origin, prefix })

/** A message that makes no sense may be a later release's, and is taken to concern every key. */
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
    keys = fields.keys?.map((key) =>
      key.startsWith('"') ? (JSON.parse(key) as string) : Number(key),
    )
    if (typeof fields.prefix === 'string') prefix = fields.prefix
    if (typeof fields.origin === 'string') origin = fields.origin
    store = fields.store
  } catch {
    // As a clear.
  }
  if (keys) listener.changed(origin, keys, store)
  else listener.cleared(origin, prefix)
}
