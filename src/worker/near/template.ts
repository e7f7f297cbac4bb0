/**
 * Deep copies of parsed JSON, many times faster than parsing it again.
 *
 * A template is one flat array: a function, then the value's primitives. The function is compiled
 * once for all values with the same field names, and only assigns the primitives to new objects.
 * Copying with a spread would need no compiling, but V8 makes a spread fast for only four shapes in a
 * whole program, and the objects that it copies from would lie all over the heap.
 *
 * Only field names reach the compiled text, as JSON string literals. Where a shape is rare or too
 * wide, or code may not be compiled, there is no template and the caller parses.
 */
import { type Field, INLINE, Kind } from './shapes.js'

/** Makes a value from the template that starts at the index `at`. */
export type Make = (words: unknown[], at: number) => unknown

export type Template = [make: Make, ...leaves: unknown[]]

export const fromTemplate = (template: Template): unknown => template[0](template, 0)

const makeShared: Make = (words, at) => words[at + 1]

/** A template that gives this very value, and no copy of it. */
export const sharing = (value: unknown): Template => [makeShared, value]

/** The shape that each compiled function is for. */
export const fieldsOf = new WeakMap<Make, Field[]>()

/** A shape is compiled once it has been seen this often. Compiling costs about as many parses. */
const SIGHTINGS_TO_COMPILE = 24
/** These bound what a stream of ever new shapes can cost. */
const MAX_FIELDS = 256
const MAX_NAME_LENGTH = 128
const MAX_NODES = 20_000
const MAX_COMPILED = 1000

/** A node of the tree of all shapes seen. The path to it spells a shape's fields in order. */
class ShapeNode {
  make: Make | undefined
  sightings = 0
  #last: ShapeNode | undefined
  #others: Map<string, ShapeNode> | undefined

  constructor(
    readonly before?: ShapeNode,
    readonly name = '',
    readonly kind = Kind.object,
  ) {}

  next(name: string, kind: Kind): ShapeNode {
    const last = this.#last
    if (last?.name === name && last.kind === kind) return last
    if (last) (this.#others ??= new Map()).set(last.kind + last.name, last)
    const known = this.#others?.get(kind + name)
    if (!known) nodes++
    return (this.#last = known ?? new ShapeNode(this, name, kind))
  }
}

let root = new ShapeNode()
let nodes = 0
let compiled = 0

/**
 * Returns the value's template, or undefined if its shape has no compiled function. The template
 * shares nothing mutable with `value`.
 */
export function templateOf(value: object): Template | undefined {
  if (nodes > MAX_NODES && compiled < MAX_COMPILED) [root, nodes] = [new ShapeNode(), 0]
  return build(value)
}

/** Roughly the heap that a template takes, apart from the text of its strings. */
export function overheadOf(template: unknown[]): number {
  let bytes = 48 + 24 * template.length
  for (const leaf of template) if (isObject(leaf)) bytes += overheadOf(leaf as unknown[])
  return bytes
}

function build(value: object): Template | undefined {
  const template: unknown[] = [undefined]
  template[0] = Array.isArray(value)
    ? addItems(value, template)
    : makerOf(addFields(value, root, template))
  return template[0] ? (template as Template) : undefined
}

function addItems(items: unknown[], template: unknown[]): Make | undefined {
  const flat = !items.some(isObject)
  const leaves = flat ? items.slice() : templatesOf(items)
  template.push(leaves)
  return leaves && (flat ? makePrimitives : makeItems)
}

function addFields(value: object, from: ShapeNode, template: unknown[]): ShapeNode | undefined {
  let node: ShapeNode | undefined = from
  // Unlike a loop over Object.keys, this lets V8 read each field without looking its name up.
  for (const name in value) {
    if (!Object.prototype.hasOwnProperty.call(value, name)) continue
    const tooMuch = template.length > MAX_FIELDS || name.length > MAX_NAME_LENGTH
    if (tooMuch || nodes > 2 * MAX_NODES) return undefined
    const field = (value as Record<string, unknown>)[name]
    if (!isObject(field)) {
      template.push(field)
      node = node.next(name, Kind.primitive)
    } else if (!Array.isArray(field)) {
      node = addFields(field, node.next(name, Kind.object), template)
    } else if (!field.some(isObject)) {
      const fits = field.length <= INLINE
      template.push(fits ? field.length : field.slice())
      for (let i = 0; i < INLINE; i++) template.push(fits && i < field.length && field[i])
      node = node.next(name, Kind.primitives)
    } else {
      const items = templatesOf(field)
      template.push(items)
      node = items && node.next(name, Kind.items)
    }
    if (!node) return undefined
  }
  return node.next('', Kind.end)
}

/** The items, with a template in place of each object. */
function templatesOf(items: unknown[]): unknown[] | undefined {
  const leaves = items.slice()
  for (let i = 0; i < items.length; i++) {
    const item = items[i]
    // `slice` trims the template to its length, because an array that has grown has spare capacity.
    if (isObject(item) && !(leaves[i] = build(item)?.slice())) return undefined
  }
  return leaves
}

const isObject = (value: unknown): value is object => typeof value === 'object' && value !== null

const makePrimitives: Make = (words, at) => (words[at + 1] as unknown[]).slice()
const makeItems: Make = (words, at) => itemsAt(words, at + 1)

/** Makes an array without an array literal, for the reason given at `sourceOf`. */
const list = (...items: unknown[]): unknown[] => items

function primitivesAt(words: unknown[], at: number): unknown[] {
  const count = words[at]
  if (typeof count !== 'number') return (count as unknown[]).slice()
  if (count === 0) return list()
  if (count === 1) return list(words[at + 1])
  if (count === 2) return list(words[at + 1], words[at + 2])
  if (count === 3) return list(words[at + 1], words[at + 2], words[at + 3])
  return list(words[at + 1], words[at + 2], words[at + 3], words[at + 4])
}

function itemsAt(words: unknown[], at: number): unknown[] {
  const items = (words[at] as unknown[]).slice()
  for (let i = 0; i < items.length; i++) {
    if (isObject(items[i])) items[i] = fromTemplate(items[i] as Template)
  }
  return items
}

function makerOf(end: ShapeNode | undefined): Make | undefined {
  if (!end || end.make || compiled >= MAX_COMPILED || ++end.sightings !== SIGHTINGS_TO_COMPILE)
    return end?.make
  const fields: Field[] = []
  for (let node = end; node.before; node = node.before)
    fields.unshift({ name: node.name, kind: node.kind })
  // Do not compile a shape with a name from `Object.prototype`. Assigning `__proto__` would set the
  // prototype, and assigning the other names fails if `Object.prototype` is frozen.
  if (fields.some(({ name }) => name in Object.prototype)) return undefined
  try {
    compiled++
    // eslint-disable-next-line @typescript-eslint/no-implied-eval
    const factory = new Function('plain', 'primitivesAt', 'itemsAt', sourceOf(fields))
    end.make = (factory as (...given: object[]) => Make)(Object.prototype, primitivesAt, itemsAt)
    fieldsOf.set(end.make, fields)
    // V8 types each field by the first object that has it. It would unbox and box a field of fractions on
    // every read, at a likely miss of the CPU's cache. So the first object has arrays in all its fields.
    end.make(new Array(1 + fields.length * (1 + INLINE)).fill([]), 0)
  } catch {
    // Node runs with --disallow-code-generation-from-strings.
    compiled = MAX_COMPILED
  }
  return end.make
}

/**
 * Returns source code with a constructor for each object in the shape. It avoids object literals:
 * once many objects from one literal have lived long, as in a warm-up, V8 allocates all later ones in
 * the old generation, at twice the cost.
 */
function sourceOf(fields: Field[]): string {
  const bodies = ['']
  const open = [0]
  let at = 0
  for (const { name, kind } of fields) {
    const current = open.at(-1)!
    if (kind === Kind.end) {
      open.pop()
      continue
    }
    let value
    if (kind === Kind.object) {
      value = `new C${bodies.length}(w, at)`
      open.push(bodies.push('') - 1)
    } else if (kind === Kind.primitives) {
      value = `primitivesAt(w, at + ${++at})`
      at += INLINE
    } else {
      value = kind === Kind.items ? `itemsAt(w, at + ${++at})` : `w[at + ${++at}]`
    }
    bodies[current] += `this[${JSON.stringify(name)}] = ${value};`
  }
  const constructors = bodies.map(
    (body, i) => `const C${i} = function Object(w, at) { ${body} }; C${i}.prototype = plain;`,
  )
  return `${constructors.join('')} return (w, at) => new C0(w, at)`
}
