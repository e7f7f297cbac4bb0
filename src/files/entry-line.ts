/**
 * An entry as one line of JSON, in a snapshot and in `hivecache dump`. docs/formats.md describes it.
 * Users keep these files, so every line that any release has written must stay readable.
 */
import { messageOf, show } from '../common/errors.js'
import { MAX_KEY_LENGTH, MAX_VALUE_BYTES } from '../common/limits.js'
import {
  ANYTHING,
  DURATION,
  FINITE,
  isKey,
  isRecord,
  NAME,
  oneOf,
  rule,
  type Schema,
  SIZE,
  TAGS,
} from '../common/validate.js'
import type { EntryDetail, WriteParams } from '../protocol/messages.js'
import { byteSize, bytesOf, type Encoded, entrySize, Mark, textOf } from '../protocol/entry.js'
import { Codec, toJsonIfPlain } from '../values/codec.js'

/** For each value type except JSON and numbers: its codec mark, and whether it is written in base64. */
const TYPES = {
  buffer: [Mark.buffer, true],
  v8: [Mark.structured, true],
  'serializer-text': [Mark.serializerText, false],
  'serializer-bytes': [Mark.serializerBytes, true],
} as const

const TYPE_OF_MARK = new Map<string, keyof typeof TYPES>(
  Object.entries(TYPES).map(([type, [mark]]) => [mark, type as keyof typeof TYPES]),
)

type Type = keyof typeof TYPES | 'number'

export interface EntryLine {
  namespace?: string
  key: string | number
  keyType?: 'number'
  value: unknown
  type?: Type
  ttl?: number
  expires?: number
  size?: number
  tags?: readonly string[]
}

export interface ParsedEntry {
  namespace: string | undefined
  key: string | number
  value: Encoded
  line: EntryLine
}

const LINE_SCHEMA: Schema<EntryLine> = {
  namespace: NAME,
  key: rule(`a number or a string of at most ${MAX_KEY_LENGTH} characters`, isKey),
  keyType: oneOf('number'),
  value: ANYTHING,
  type: oneOf('number', ...Object.keys(TYPES)),
  ttl: DURATION,
  expires: FINITE,
  size: SIZE,
  tags: TAGS,
}
const RULES = new Map(Object.entries(LINE_SCHEMA))

/** The numbers that JSON cannot write. */
const ODD_NUMBERS = new Map([NaN, Infinity, -Infinity, -0].map((n) => [show(n), n]))

const codec = new Codec()
const asJson = new Codec({ prefersJson: true })

export function toEntryLine(
  namespace: string | undefined,
  key: string | number,
  value: Encoded,
  { ttl, age, size, tags }: EntryDetail,
): EntryLine {
  const oddKey = typeof key === 'number' && !Number.isFinite(key)
  const form = toJsonForm(toJsonIfPlain(value))
  return {
    namespace,
    key: oddKey ? show(key) : key,
    keyType: oddKey ? 'number' : undefined,
    value: form.value,
    type: form.type,
    ttl: ttl || undefined,
    expires: ttl ? Math.floor(Date.now() - age + ttl) : undefined,
    size: size === entrySize(key, value) ? undefined : size,
    tags,
  }
}

export function toJsonForm(value: Encoded): Pick<EntryLine, 'value' | 'type'> {
  if (typeof value === 'number') {
    const isOdd = !Number.isFinite(value) || Object.is(value, -0)
    return isOdd ? { value: show(value), type: 'number' } : { value }
  }
  const type = TYPE_OF_MARK.get(value[0])
  if (!type) return { value: codec.decode(value) }
  return { value: TYPES[type][1] ? bytesOf(value).toString('base64') : value.slice(1), type }
}

/** Parses a line as a JSON object. Throws an Error that says what is wrong with the line. */
export function parseObject(text: string | undefined): Record<string, unknown> {
  if (text === undefined) throw new Error('it is not UTF-8 or UTF-16 text')
  let parsed: unknown
  try {
    parsed = JSON.parse(text)
  } catch (cause) {
    throw new Error(`it is not JSON (${messageOf(cause)})`, { cause })
  }
  if (!isRecord(parsed)) throw new Error('it is not a JSON object')
  return parsed
}

/**
 * Checks a line's fields, and encodes its value. Throws an Error that says what is wrong with the line.
 */
export function parseEntry(fields: Record<string, unknown>): ParsedEntry {
  for (const name in fields) {
    const check = RULES.get(name)
    if (!check) throw new Error(`it has the unknown field ${show(name)}`)
    const expected = check(fields[name])
    if (expected) throw new Error(`its ${name} must be ${expected}, not ${show(fields[name])}`)
  }
  if (!('key' in fields)) throw new Error('it has no key')
  if (!('value' in fields)) throw new Error('it has no value')
  const line = fields as unknown as EntryLine
  const value = fromJsonForm(line)
  if (typeof value === 'string' && value.length > MAX_VALUE_BYTES + 1) {
    throw new Error(`its value is over ${MAX_VALUE_BYTES} bytes`)
  }
  const key = line.keyType ? oddNumber(line.key) : line.key
  return { namespace: line.namespace, key, value, line }
}

export function fromJsonForm({ value, type }: Pick<EntryLine, 'value' | 'type'>): Encoded {
  if (type === undefined) return encodePlain(value)
  if (type === 'number') return oddNumber(value)
  const [mark, binary] = TYPES[type]
  if (typeof value !== 'string') throw new Error(`a value of type ${type} must be a string`)
  if (!binary) return mark + value
  const bytes = Buffer.from(value, 'base64')
  if (bytes.toString('base64') !== value) throw new Error(`a value of type ${type} must be base64`)
  return mark + textOf(bytes)
}

/** The value may have been stored as JSON, and a store that was full then must still have room for it. */
function encodePlain(value: unknown): Encoded {
  const encoded = codec.encode(value)
  if (typeof encoded === 'number' || encoded[0] !== Mark.structured) return encoded
  const json = asJson.encode(value)
  return byteSize(json) < encoded.length ? json : encoded
}

function oddNumber(text: unknown): number {
  const number = ODD_NUMBERS.get(text as string)
  if (number !== undefined) return number
  throw new Error(`${show(text)} is none of ${[...ODD_NUMBERS.keys()].join(', ')}`)
}

/** The params with which to set the line's entry at `now`. If the entry has expired, `age` exceeds `ttl`. */
export function paramsOf(
  { ttl = 0, expires, size, tags }: EntryLine,
  now = Date.now(),
): WriteParams {
  let age: number | undefined
  if (expires !== undefined) {
    if (ttl === 0 || ttl === Infinity) ttl = Math.max(expires - now, 1)
    // If the clock has gone back, the entry still lives no longer than its TTL.
    age = Math.max(ttl - (expires - now), 0)
  }
  if (tags?.some((tag, i, all) => all.indexOf(tag) < i)) tags = [...new Set(tags)]
  return { ttl, age, size, tags, noUpdateTTL: false }
}
