/**
 * Parses JSON of a shape that has been seen before, straight into a template.
 *
 * Most of `JSON.parse`'s time goes into finding each field's name and its place in the object. A
 * namespace's values mostly have the same few shapes, so a regular expression for each shape matches
 * the names as literals and captures only the primitives. Whatever does not match exactly (another
 * shape, an escape in a string, a long array or one of objects) is left to `JSON.parse`.
 */
import { type Field, INLINE, Kind } from './shapes.js'
import { fieldsOf, type Make, type Template } from './template.js'

/** A captured string may keep the whole text alive, so long texts are left to `JSON.parse`. */
const MAX_TEXT_LENGTH = 4096
const MAX_FIELDS = 64
const MAX_SHAPES = 4
/** After a failed match, the parser skips some texts. Each failure doubles their count, up to this. */
const MAX_SKIPS = 64

/** Matches one JSON primitive. The first group captures a string's text, and the second any other. */
const PRIMITIVE = String.raw`(?:"([^"\\\0-\x1f]*)"|(true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:e[+-]\d+)?))`
const PRIMITIVES = `\\[(?:${PRIMITIVE}${`(?:,${PRIMITIVE}`.repeat(INLINE - 1)}${')?'.repeat(INLINE)}\\]`

class Pattern {
  readonly #make: Make
  readonly #expression: RegExp
  /** For each field that is a primitive or an array of primitives, whether it is the array. */
  readonly #isArray: boolean[]
  readonly #length: number

  constructor(make: Make, fields: Field[]) {
    this.#make = make
    this.#expression = new RegExp(
      `^\\{${fields.map((field, i) => sourceOf(field, fields[i - 1])).join('')}$`,
    )
    this.#isArray = fields.filter(hasLeaves).map(({ kind }) => kind === Kind.primitives)
    this.#length = this.#isArray.reduce((sum, isArray) => sum + (isArray ? 1 + INLINE : 1), 1)
  }

  parse(text: string): Template | undefined {
    const groups: Array<string | undefined> | null = this.#expression.exec(text)
    if (groups === null) return undefined
    const template = new Array<unknown>(this.#length)
    template[0] = this.#make
    let at = 1
    let group = 1
    for (const isArray of this.#isArray) {
      const countAt = isArray ? at++ : 0
      let count = 0
      for (let left = isArray ? INLINE : 1; left > 0; left--, group += 2) {
        const leaf = groups[group] ?? literal(groups[group + 1])
        if (leaf !== undefined) count++
        template[at++] = leaf
      }
      if (isArray) template[countAt] = count
    }
    return template as Template
  }
}

const hasLeaves = ({ kind }: Field): boolean => kind === Kind.primitive || kind === Kind.primitives

function sourceOf({ name, kind }: Field, before: Field | undefined): string {
  if (kind === Kind.end) return '\\}'
  const comma = before === undefined || before.kind === Kind.object ? '' : ','
  const label = JSON.stringify(name).replace(/[$()*+.?[\\\]^{|}]/g, '\\$&')
  const value = kind === Kind.object ? '\\{' : kind === Kind.primitive ? PRIMITIVE : PRIMITIVES
  return `${comma}${label}:${value}`
}

function literal(text: string | undefined): number | boolean | null | undefined {
  if (text === undefined) return undefined
  const first = text.charCodeAt(0)
  // Digits and the minus come before all letters.
  if (first <= 0x39) return Number(text)
  return first === 0x6e ? null : first === 0x74
}

/** The pattern for each shape, or null if the shape has too many fields or an array of objects. */
const patterns = new WeakMap<Make, Pattern | null>()

function patternFor(make: Make): Pattern | null {
  let pattern = patterns.get(make)
  if (pattern === undefined) {
    const fields = fieldsOf.get(make)
    const suits =
      fields && fields.length <= MAX_FIELDS && fields.every(({ kind }) => kind !== Kind.items)
    patterns.set(make, (pattern = suits ? new Pattern(make, fields) : null))
  }
  return pattern
}

/** One namespace's parser, which knows the shapes that it has met most recently. */
export class ShapeParser {
  readonly #patterns: Pattern[] = []
  #skipsLeft = 0
  #skips = 0

  /** Returns the text's template, or undefined if the text must go to `JSON.parse`. */
  parse(text: string): Template | undefined {
    if (text.length > MAX_TEXT_LENGTH || this.#skipsLeft-- > 0) return undefined
    this.#skipsLeft = 0
    for (const pattern of this.#patterns) {
      const template = pattern.parse(text)
      if (template === undefined) continue
      this.#skips = 0
      return template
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
