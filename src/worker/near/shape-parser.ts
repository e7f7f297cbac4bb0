/**
 * Parses JSON of a shape that has been seen before, straight into a template.
 *
 * Most of `JSON.parse`'s time goes into finding each field's name and its place in the object. A
 * namespace's values mostly have the same few shapes, so a function that is compiled for each shape
 * compares the names as constants, four bytes at a time, and reads only the primitives. Whatever does not
 * match exactly (another shape, an escape or a two-byte character, a long array or one of objects) is
 * left to `JSON.parse`. Only numbers reach the compiled text.
 */
import { writeLatin1 } from '../../common/latin1.js'
import { isWide } from '../../protocol/values/entry.js'
import { type Field, INLINE, Kind } from './shapes.js'
import { fieldsOf, type Make, type Template } from './template.js'

/** A string that is cut from a text may keep all of it alive, so long texts are left to `JSON.parse`. */
const MAX_TEXT_LENGTH = 4096
const MAX_FIELDS = 64
const MAX_SHAPES = 4
/** After a failed match, the parser skips some texts. Each failure doubles their count, up to this. */
const MAX_SKIPS = 64

const NO_MATCH = -1
/** Up to this many digits, a decimal is an exact integer divided by an exact power of ten. */
const EXACT_DIGITS = 15
const NUMBER = /^-?(?:0|[1-9]\d*)(?:\.\d+)?(?:e[+-]\d+)?$/

/** For a text that is not in the owner's memory. The parser may look a few bytes past a text's end. */
const scratch = Buffer.alloc(MAX_TEXT_LENGTH + 8)
const scratchView = new DataView(scratch.buffer, scratch.byteOffset, scratch.length)

/** A text, and a view that has its bytes from the index `from` on. */
interface Source {
  readonly text: string
  readonly view: DataView
  readonly from: number
}

/** Returns the text's template, or undefined. */
type Pattern = (source: Source) => Template | undefined

// These functions read from the view's index `at` into `template[place]`. They return the index after what
// they have read, or NO_MATCH.

function string(source: Source, at: number, template: unknown[], place: number): number {
  const { text, view, from } = source
  for (let end = at + 1; end - from < text.length; end += 4) {
    const word = view.getInt32(end, true)
    const stops = below(word ^ 0x22222222, 1) | below(word ^ 0x5c5c5c5c, 1) | below(word, 0x20)
    if (stops === 0) continue
    end += (31 - Math.clz32(stops & -stops)) >> 3
    if (view.getUint8(end) !== 0x22) return NO_MATCH
    template[place] = text.slice(at + 1 - from, end - from)
    return end + 1
  }
  return NO_MATCH
}

/** Sets the top bit of the word's first byte that is below `limit`, and perhaps of later ones. */
const below = (word: number, limit: number): number =>
  (word - limit * 0x01010101) & ~word & 0x80808080

function number(source: Source, at: number, template: unknown[], place: number): number {
  const { view } = source
  let value = 0
  let divisor = 1
  let end = at
  let code = view.getUint8(end)
  const isPadded = code === 0x30 && isDigit(view.getUint8(end + 1))
  for (; isDigit(code) && end - at < EXACT_DIGITS; code = view.getUint8(++end))
    value = value * 10 + (code - 0x30)
  if (isPadded || end === at) return unusualNumber(source, at, template, place)
  if (code === 0x2e && isDigit(view.getUint8(end + 1))) {
    code = view.getUint8(++end)
    for (; isDigit(code) && end - at < EXACT_DIGITS; code = view.getUint8(++end), divisor *= 10)
      value = value * 10 + (code - 0x30)
  }
  if (isDigit(code) || code === 0x65) return unusualNumber(source, at, template, place)
  template[place] = divisor === 1 ? value : value / divisor
  return end
}

function unusualNumber(source: Source, at: number, template: unknown[], place: number): number {
  const { text, from } = source
  let end = at - from
  while (end < text.length && '0123456789+-.e'.includes(text[end])) end++
  const digits = text.slice(at - from, end)
  template[place] = Number(digits)
  return NUMBER.test(digits) ? from + end : NO_MATCH
}

const isDigit = (code: number): boolean => code >= 0x30 && code <= 0x39
const wordOf = (text: string): number => Buffer.from(text.padEnd(4, '\0'), 'latin1').readInt32LE()
const [TRUE, FALS, NULL] = ['true', 'fals', 'null'].map(wordOf)

function primitive(source: Source, at: number, template: unknown[], place: number): number {
  const { view } = source
  const code = view.getUint8(at)
  if (code === 0x22) return string(source, at, template, place)
  if (code <= 0x39) return number(source, at, template, place)
  const word = view.getInt32(at, true)
  template[place] = word === NULL ? null : word === TRUE
  if (word === FALS) return view.getUint8(at + 4) === 0x65 ? at + 5 : NO_MATCH
  return word === TRUE || word === NULL ? at + 4 : NO_MATCH
}

/** Reads an array of primitives as a template has it: the count, and then the items. */
function primitives(source: Source, at: number, template: unknown[], place: number): number {
  const { view } = source
  if (view.getUint8(at++) !== 0x5b) return NO_MATCH
  let count = 0
  while (view.getUint8(at) !== 0x5d) {
    if (count === INLINE || (count > 0 && view.getUint8(at++) !== 0x2c)) return NO_MATCH
    at = primitive(source, at, template, place + ++count)
    if (at === NO_MATCH) return NO_MATCH
  }
  template[place] = count
  return at + 1
}

/** Code that returns unless this text comes next. */
function expect(text: string): string {
  let code = ''
  for (let i = 0; i < text.length; i += 4) {
    const part = text.slice(i, i + 4)
    const mask = wordOf('\xff'.repeat(part.length))
    code += `if ((view.getInt32(at + ${i}, true) & ${mask}) !== ${wordOf(part)}) return;`
  }
  return `${code} at += ${text.length};`
}

function compile(make: Make, fields: Field[]): Pattern {
  let [code, text, place] = ['', '{', 1]
  for (const [i, { name, kind }] of fields.entries()) {
    const comma = i === 0 || fields[i - 1].kind === Kind.object ? '' : ','
    text += kind === Kind.end ? '}' : `${comma}${JSON.stringify(name)}:`
    if (kind === Kind.object) text += '{'
    if (kind === Kind.end || kind === Kind.object) continue
    const read = kind === Kind.primitive ? 'primitive' : 'primitives'
    code += `${expect(text)} if ((at = ${read}(source, at, template, ${place})) < 0) return;`
    place += kind === Kind.primitive ? 1 : 1 + INLINE
    text = ''
  }
  const body = `const template = new Array(${place}); template[0] = make;
    const { text, view, from } = source; let at = from;
    ${code} ${expect(text)} if (at - from === text.length) return template`
  // A shape has a `Make` only where code may be compiled.
  // eslint-disable-next-line @typescript-eslint/no-implied-eval
  const factory = new Function('make', 'primitive', 'primitives', `return (source) => {${body}}`)
  return (factory as (...given: object[]) => Pattern)(make, primitive, primitives)
}

const patterns = new WeakMap<Make, Pattern | null>()

/** Null if the shape has too many fields, an array of objects, or a name that needs two bytes a character. */
function patternFor(make: Make): Pattern | null {
  let pattern = patterns.get(make)
  if (pattern === undefined) {
    const fields = fieldsOf.get(make)
    const suits = ({ name, kind }: Field): boolean => kind !== Kind.items && !isWide(name)
    const fits = fields && fields.length <= MAX_FIELDS && fields.every(suits)
    patterns.set(make, (pattern = fits ? compile(make, fields) : null))
  }
  return pattern
}

/** One namespace's parser, which knows the shapes that it has met most recently. */
export class ShapeParser {
  readonly #patterns: Pattern[] = []
  #skipsLeft = 0
  #skips = 0

  /**
   * Returns the text's template, or undefined if the text must go to `JSON.parse`. A `view` that has the
   * text's bytes at `from` saves copying them. If they change meanwhile, the result is nonsense.
   */
  parse(text: string, view?: DataView, from = 0): Template | undefined {
    if (text.length > MAX_TEXT_LENGTH || this.#skipsLeft-- > 0) return undefined
    this.#skipsLeft = 0
    if (view === undefined) {
      if (isWide(text)) return undefined
      writeLatin1(scratch, text, 0)
    }
    const source = { text, view: view ?? scratchView, from }
    try {
      for (const pattern of this.#patterns) {
        const template = pattern(source)
        if (template === undefined) continue
        this.#skips = 0
        return template
      }
    } catch {
      // The parser has looked past the end of the view.
    }
    this.#skipsLeft = this.#skips
    this.#skips = Math.min(2 * this.#skips + 1, MAX_SKIPS)
    return undefined
  }

  /** Learns the shape of a value that `parse` could not handle, from that value's template. */
  learn([make]: Template): void {
    const pattern = patternFor(make)
    if (pattern === null || this.#patterns.includes(pattern)) return
    if (this.#patterns.unshift(pattern) > MAX_SHAPES) this.#patterns.pop()
    this.#skipsLeft = this.#skips = 0
  }
}
