/**
 * Deep copies of parsed JSON, many times faster than parsing it again.
 *
 * A template is one flat array: a function, then the value's primitives. The function is compiled
 * once for all values with the same field names, and only assigns them to new objects. A
 * spread would need no compiling, but V8 makes it fast for only four shapes in a whole program, and
 * its sources lie all over the heap.
 *
 * Only field names reach the compiled text, as JSON string literals. Where a shape is rare or too
 * wide, or code may not be compiled, there is no template and the caller parses.
 */

/** Makes a value from the template that starts at `words[at]`. */
type Make = (words: unknown[], at: number) => object

export type Template = [make: Make, ...leaves: unknown[]]

export const fromTemplate: Make = (words, at) => (words[at] as Make)(words, at)

/** Compiling costs about as much as this many parses. */
const SIGHTINGS = 24
/** These bound what a stream of ever new shapes can cost. */
const MAX_FIELDS = 256
const MAX_NAME_LENGTH = 128
const MAX_STEPS = 20_000
const MAX_COMPILED = 1000
/** A field that is an array of primitives has this many places for them in the template itself. */
const INLINE = 4

/** What a field holds. Nested objects are part of the shape; arrays, whose lengths vary, are not. */
enum Kind {
  primitive,
  primitives,
  items,
  object,
  end,
}

/** A node of the tree of all shapes seen. The path to it spells a shape's fields in order. */
class Step {
  make: Make | undefined
  sightings = 0
  #last: Step | undefined
  #others: Map<string, Step> | undefined

  constructor(
    readonly before?: Step,
    readonly name = '',
    readonly kind = Kind.object,
  ) {}

  next(name: string, kind: Kind): Step {
    const last = this.#last
    if (last?.name === name && last.kind === kind) return last
    if (last) (this.#others ??= new Map()).set(last.kind + last.name, last)
    const known = this.#others?.get(kind + name)
    if (!known) steps++
    return (this.#last = known ?? new Step(this, name, kind))
  }
}

let root = new Step()
let steps = 0
let compiled = 0

export class Templater {
  /** Roughly the heap that the last template takes, apart from the text of its strings. */
  overhead = 0

  /** The template shares nothing with `value` that could be changed. */
  of(value: object): Template | undefined {
    if (steps > MAX_STEPS && compiled < MAX_COMPILED) [root, steps] = [new Step(), 0]
    this.overhead = 0
    return this.#of(value)
  }

  #of(value: object): Template | undefined {
    const template: unknown[] = [undefined]
    template[0] = Array.isArray(value)
      ? this.#addItems(value, template)
      : makerOf(this.#addFields(value, root, template))
    this.overhead += 48 + 24 * template.length
    return template[0] ? (template as Template) : undefined
  }

  #addItems(items: unknown[], template: unknown[]): Make | undefined {
    const flat = !items.some(isObject)
    const leaves = flat ? this.#primitives(items) : this.#items(items)
    template.push(leaves)
    return leaves && (flat ? makePrimitives : makeItems)
  }

  #addFields(value: object, from: Step, template: unknown[]): Step | undefined {
    let step: Step | undefined = from
    // Unlike a loop over Object.keys, this lets V8 read each field without looking its name up.
    for (const name in value) {
      if (!Object.prototype.hasOwnProperty.call(value, name)) continue
      const tooMuch = template.length > MAX_FIELDS || name.length > MAX_NAME_LENGTH
      if (tooMuch || steps > 2 * MAX_STEPS) return undefined
      const field = (value as Record<string, unknown>)[name]
      if (!isObject(field)) {
        template.push(field)
        step = step.next(name, Kind.primitive)
      } else if (!Array.isArray(field)) {
        step = this.#addFields(field, step.next(name, Kind.object), template)
      } else if (!field.some(isObject)) {
        const fits = field.length <= INLINE
        template.push(fits ? field.length : this.#primitives(field))
        for (let i = 0; i < INLINE; i++) template.push(fits && i < field.length && field[i])
        step = step.next(name, Kind.primitives)
      } else {
        const items = this.#items(field)
        template.push(items)
        step = items && step.next(name, Kind.items)
      }
      if (!step) return undefined
    }
    return step.next('', Kind.end)
  }

  /** The items, with a template in place of each object. */
  #items(items: unknown[]): unknown[] | undefined {
    const leaves = this.#primitives(items)
    for (let i = 0; i < items.length; i++) {
      const item = items[i]
      // A copy of just the right size: an array that has grown has room to spare.
      if (isObject(item) && !(leaves[i] = this.#of(item)?.slice())) return undefined
    }
    return leaves
  }

  #primitives(items: unknown[]): unknown[] {
    this.overhead += 48 + 16 * items.length
    return items.slice()
  }
}

const isObject = (value: unknown): value is object => typeof value === 'object' && value !== null

const makePrimitives: Make = (words, at) => (words[at + 1] as unknown[]).slice()
const makeItems: Make = (words, at) => itemsAt(words, at + 1)

/** Not a literal, for the reason given at `sourceOf`. */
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
    if (isObject(items[i])) items[i] = fromTemplate(items[i] as Template, 0)
  }
  return items
}

function makerOf(end: Step | undefined): Make | undefined {
  if (!end || end.make || compiled >= MAX_COMPILED || ++end.sightings !== SIGHTINGS)
    return end?.make
  // To assign `__proto__` would set the prototype, and a frozen prototype refuses its other names.
  for (let step: Step | undefined = end; step; step = step.before) {
    if (step.name in Object.prototype) return undefined
  }
  try {
    compiled++
    // eslint-disable-next-line @typescript-eslint/no-implied-eval
    const factory = new Function('plain', 'primitivesAt', 'itemsAt', sourceOf(end))
    end.make = (factory as (...given: object[]) => Make)(Object.prototype, primitivesAt, itemsAt)
  } catch {
    // Node runs with --disallow-code-generation-from-strings.
    compiled = MAX_COMPILED
  }
  return end.make
}

/**
 * A constructor for each object in the shape. Not literals: once many of one literal's objects have
 * lived long, as in a warm-up, V8 makes all of them in the old generation, at twice the cost.
 */
function sourceOf(end: Step): string {
  const path = []
  for (let step = end; step.before; step = step.before) path.push(step)
  const bodies = ['']
  const open = [0]
  let at = 0
  for (const { name, kind } of path.reverse()) {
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
