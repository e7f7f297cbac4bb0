/**
 * A template makes deep copies of a value, several times faster than decoding it again. It is one flat
 * array, with a run of words for each object, array and Date. A run starts with the function that makes it:
 *
 *   an object               make, a word for each field, masks
 *   an array of primitives  make, length, the items
 *   any other array         make, length, the items' offsets
 *   a Date                  make, time
 *
 * A field's word is its primitive value. Where the field's bit in the masks is set, the word is instead
 * an offset from this run to the run that makes the value. A copy therefore reads one stretch of memory,
 * and never touches the strings.
 */
import { type Make, MASK_BITS, nested, ROOT, type Shape } from './shape.js'

export interface Template {
  readonly words: unknown[]
  /** Roughly the heap that it takes, apart from the text of its strings. */
  bytes: number
  /** The count of its shapes that no earlier template had. */
  newShapes: number
}

const WORD_BYTES = 24
/** A shape's field, with its compiled code. */
const FIELD_BYTES = 400

const makeShared: Make = (words, at) => words[at + 1]
const makeDate: Make = (words, at) => new Date(words[at + 1] as number)
const makePrimitives: Make = (words, at) => {
  const length = words[at + 1] as number
  const items = new Array<unknown>(length)
  for (let i = 0; i < length; i++) items[i] = words[at + 2 + i]
  return items
}
const makeItems: Make = (words, at) => {
  const items = makePrimitives(words, at) as unknown[]
  for (let i = 0; i < items.length; i++) items[i] = nested(words, at + (items[i] as number))
  return items
}

/** A template that gives this very value, and no copy of it. */
export const sharing = (value: unknown, bytes: number): Template => ({
  words: [makeShared, value],
  bytes,
  newShapes: 0,
})

/**
 * The value must be a tree of primitives, plain objects, dense arrays and Dates. Returns undefined if an
 * object in it has no shape. The template shares nothing mutable with the value.
 */
export function templateOf(value: unknown): Template | undefined {
  const template: Template = { words: [], bytes: 0, newShapes: 0 }
  if (!add(template, value)) return undefined
  template.bytes += WORD_BYTES * template.words.length
  return template
}

const isObject = (value: unknown): value is object => typeof value === 'object' && value !== null

function add(template: Template, value: unknown): boolean {
  if (!isObject(value)) template.words.push(makeShared, value)
  else if (value instanceof Date) template.words.push(makeDate, value.getTime())
  else return Array.isArray(value) ? addArray(template, value) : addObject(template, value)
  return true
}

function addArray(template: Template, items: unknown[]): boolean {
  const { words } = template
  const at = words.length
  const isFlat = !items.some(isObject)
  words.push(isFlat ? makePrimitives : makeItems, items.length)
  for (const item of items) words.push(item)
  for (let i = 0; !isFlat && i < items.length; i++) {
    words[at + 2 + i] = words.length - at
    if (!add(template, items[i])) return false
  }
  return true
}

function addObject(template: Template, object: object): boolean {
  const { words } = template
  const at = words.push(undefined) - 1
  let shape: Shape | undefined = ROOT
  // Unlike a loop over Object.keys, this lets V8 read each field without looking its name up.
  for (const name in object) {
    if (!Object.prototype.hasOwnProperty.call(object, name)) continue
    shape = shape.find(name) ?? shape.learn(name)
    if (shape === undefined) return false
    words.push((object as Record<string, unknown>)[name])
  }
  words[at] = shape.maker()
  if (shape.templates === 0) template.newShapes++
  // A template keeps its shapes alive, even after the tree has dropped them. So it is charged a share.
  template.bytes += Math.floor((FIELD_BYTES * shape.length) / ++shape.templates)

  const masks = words.length
  for (let i = 0; i < shape.length; i += MASK_BITS) words.push(0)
  for (let i = 0; i < shape.length; i++) {
    const field = words[at + 1 + i]
    if (!isObject(field)) continue
    ;(words[masks + Math.floor(i / MASK_BITS)] as number) |= 1 << (i % MASK_BITS)
    words[at + 1 + i] = words.length - at
    if (!add(template, field)) return false
  }
  return true
}
