/**
 * Checks and encodes a value of a known shape in one pass. It is the counterpart of shape-parser.ts.
 *
 * The general encoding walks a value twice, to see whether JSON keeps it and then to write it, and both
 * walks look up each field's name. A function that is compiled for one shape compares the names, copies
 * their text as constants, and checks each primitive as it writes it. It gives what `JSON.stringify`
 * would, or gives up. Only field names reach the compiled text, as JSON string literals.
 */
import { readLatin1 } from '../../common/latin1.js'
import { isWide } from '../../protocol/values/entry.js'
import { type Field, Kind } from './shapes.js'
import { fieldsOf, type Make, templateOf } from './template.js'

const MAX_FIELDS = 64
const MAX_SHAPES = 2
/** Shared references are found by comparing each pair of objects and arrays. */
const MAX_CONTAINERS = 16
const MAX_ITEMS = 16
/** `JSON.stringify` copies a longer string faster than a loop does. */
const MAX_STRING = 256
/** The writer learns from one in this many of the values that it could not write, and later from fewer. */
const LEARNING_PERIOD = 16
const EAGER_VALUES = 2048
/** After a failure, the writer skips some values. Each failure doubles their count, up to this. */
const MAX_SKIPS = 64

/** A primitive is written only below this index. The rest of the buffer has room for it and all names. */
const MAX_BYTES = 4096
const BUFFER_BYTES = 64 * 1024
const GAVE_UP = -1

/** Writes a value into `bytes`, and returns its length or GAVE_UP. */
type Write = (value: unknown) => number

const bytes = Buffer.allocUnsafeSlow(BUFFER_BYTES)
/** A getter may set another value, which must not use the buffer meanwhile. */
let isBusy = false

// These functions write from the index `at`, and return the index after their text, or GAVE_UP.

function primitive(value: unknown, at: number): number {
  if (at > MAX_BYTES) return GAVE_UP
  if (typeof value === 'string') return string(value, at)
  if (typeof value === 'number') return number(value, at)
  if (typeof value === 'boolean') return ascii(value ? 'true' : 'false', at)
  return value === null ? ascii('null', at) : GAVE_UP
}

function primitives(items: unknown[], at: number): number {
  if (!Array.isArray(items) || items.length > MAX_ITEMS) return GAVE_UP
  if (Object.getPrototypeOf(items) !== Array.prototype) return GAVE_UP
  if (Object.keys(items).length !== items.length) return GAVE_UP
  bytes[at++] = 0x5b
  for (let i = 0; i < items.length && at !== GAVE_UP; i++) {
    if (i > 0) bytes[at++] = 0x2c
    at = primitive(items[i], at)
  }
  return at === GAVE_UP ? at : ascii(']', at)
}

function string(text: string, at: number): number {
  const { length } = text
  if (length > MAX_STRING) return GAVE_UP
  bytes[at++] = 0x22
  for (let i = 0; i < length; i++) {
    const code = text.charCodeAt(i)
    // These need an escape, or two bytes.
    if (code < 0x20 || code > 0xff || code === 0x22 || code === 0x5c) return GAVE_UP
    bytes[at++] = code
  }
  bytes[at] = 0x22
  return at + 1
}

function number(value: number, at: number): number {
  if (!Number.isFinite(value) || Object.is(value, -0)) return GAVE_UP
  if ((value & 0x7fffffff) !== value) return ascii(String(value), at)
  let end = at + 1
  for (let rest = value | 0; rest >= 10; rest = (rest / 10) | 0) end++
  for (let i = end - 1, rest = value | 0; i >= at; i--, rest = (rest / 10) | 0)
    bytes[i] = 0x30 + (rest % 10)
  return end
}

function ascii(text: string, at: number): number {
  for (let i = 0; i < text.length; i++) bytes[at++] = text.charCodeAt(i)
  return at
}

/** Code that writes a constant, four bytes at a time. Later text overwrites any excess. */
function constant(text: string): string {
  const padded = Buffer.from(text.padEnd(text.length + 3), 'latin1')
  let code = ''
  for (let i = 0; i < text.length; i += 4)
    code += `view.setInt32(at + ${i}, ${padded.readInt32LE(i)}, true);`
  return `${code} at += ${text.length};`
}

/** Returns the body of a `Write`, or undefined if the shape has too many objects and arrays. */
function sourceOf(fields: Field[]): string | undefined {
  let [code, text, next, containers] = ['', '', 0, 0]
  const container = (expression: string): string => {
    const own = `c${containers}`
    code += `const ${own} = ${expression};`
    for (let i = 0; i < containers; i++) code += `if (${own} === c${i}) return ${GAVE_UP};`
    containers++
    return own
  }
  const object = (expression: string): void => {
    const own = container(expression)
    code += `if (typeof ${own} !== 'object' || ${own} === null || ${own}.toJSON !== undefined ||
      Object.getPrototypeOf(${own}) !== Object.prototype) return ${GAVE_UP};`
    const labels: string[] = []
    text += '{'
    for (let field; (field = fields[next++]).kind !== Kind.end;) {
      const label = JSON.stringify(field.name)
      text += `${labels.push(label) > 1 ? ',' : ''}${label}:`
      if (field.kind === Kind.object) {
        object(`${own}[${label}]`)
        continue
      }
      const call =
        field.kind === Kind.primitive
          ? `primitive(${own}[${label}], at)`
          : `primitives(${container(`${own}[${label}]`)}, at)`
      code += `${constant(text)} if ((at = ${call}) === ${GAVE_UP}) return at;`
      text = ''
    }
    text += '}'
    const expected = labels.map((label, i) => `i === ${i} ? ${label} : `).join('')
    code += `i = 0; for (const name in ${own}) { if (name !== (${expected}undefined)) return ${GAVE_UP}; i++ }
      if (i !== ${labels.length}) return ${GAVE_UP};`
  }
  object('value')
  return containers > MAX_CONTAINERS
    ? undefined
    : `let at = 0, i; ${code} ${constant(text)} return at`
}

const writers = new WeakMap<Make, Write | null>()

/** Null if the shape has too many fields, an array of objects, or a name that needs two bytes a character. */
function writerFor(make: Make): Write | null {
  let write = writers.get(make)
  if (write !== undefined) return write
  const fields = fieldsOf.get(make)
  const suits = ({ name, kind }: Field): boolean => kind !== Kind.items && !isWide(name)
  const source = fields && fields.length <= MAX_FIELDS && fields.every(suits) && sourceOf(fields)
  write = null
  if (source) {
    // A shape has a `Make` only where code may be compiled.
    // eslint-disable-next-line @typescript-eslint/no-implied-eval
    const factory = new Function('view', 'primitive', 'primitives', `return (value) => {${source}}`)
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
    write = (factory as (...given: object[]) => Write)(view, primitive, primitives)
  }
  writers.set(make, write)
  return write
}

/** One cache's writer, which knows the shapes that it has met most recently. */
export class ShapeWriter {
  readonly #writes: Write[] = []
  #skipsLeft = 0
  #skips = 0
  #unwritten = 0

  /** Returns the value's JSON, or undefined if the value must go to the codec. */
  write(value: object): string | undefined {
    if (isBusy || this.#skipsLeft-- > 0) return undefined
    this.#skipsLeft = 0
    isBusy = true
    try {
      for (const write of this.#writes) {
        const length = write(value)
        if (length === GAVE_UP) continue
        this.#skips = 0
        return readLatin1(bytes, 0, length)
      }
    } catch {
      // A getter has thrown. The codec meets it again, and names its place.
    } finally {
      isBusy = false
    }
    this.#skipsLeft = this.#skips
    this.#skips = Math.min(2 * this.#skips + 1, MAX_SKIPS)
    return undefined
  }

  /** Takes the JSON that the codec gave for a value that `write` did not, and may learn its shape. */
  learn(json: string): void {
    const period = ++this.#unwritten < EAGER_VALUES ? LEARNING_PERIOD : LEARNING_PERIOD ** 2
    if (json.length > MAX_BYTES || this.#unwritten % period !== 0) return
    const template = templateOf(JSON.parse(json) as object)
    const write = template && writerFor(template[0])
    if (!write || this.#writes.includes(write)) return
    if (this.#writes.unshift(write) > MAX_SHAPES) this.#writes.pop()
    this.#skipsLeft = this.#skips = 0
  }
}
