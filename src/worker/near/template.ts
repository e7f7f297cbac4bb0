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

export type Template = [make: (template: Template) => object, ...leaves: unknown[]]

/** Compiling costs about as much as this many parses. */
const SIGHTINGS = 24
/** These bound what a stream of ever new shapes can cost. */
const MAX_FIELDS = 256
const MAX_NAME_LENGTH = 128
const MAX_STEPS = 20_000
const MAX_COMPILED = 1000

/** What a field holds. Nested objects are part of the shape; arrays, whose lengths vary, are not. */
enum Kind {
  primitive,
  primitives,
  template,
  object,
  end,
}

/** A node of the tree of all shapes seen. The path to it spells a shape's fields in order. */
class Step {
  make: Template[0] | undefined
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
    // A copy of just the right size: an array that has grown has room to spare.
    return template[0] ? (template.slice() as Template) : undefined
  }

  #addItems(items: unknown[], template: unknown[]): Template[0] | undefined {
    if (!items.some(isObject)) {
      template.push(this.#primitives(items))
      return copyPrimitives
    }
    for (const item of items) {
      const leaf = isObject(item) ? this.#of(item) : item
      if (leaf === undefined) return undefined
      template.push(leaf)
    }
    return copyItems
  }

  #addFields(value: object, from: Step, template: unknown[]): Step | undefined {
    let step: Step | undefined = from
    for (const name of Object.keys(value)) {
      const tooMuch = template.length > MAX_FIELDS || name.length > MAX_NAME_LENGTH
      if (tooMuch || steps > 2 * MAX_STEPS) return undefined
      const field = (value as Record<string, unknown>)[name]
      if (!isObject(field)) {
        template.push(field)
        step = step.next(name, Kind.primitive)
      } else if (!Array.isArray(field)) {
        step = this.#addFields(field, step.next(name, Kind.object), template)
      } else if (!field.some(isObject)) {
        template.push(this.#primitives(field))
        step = step.next(name, Kind.primitives)
      } else {
        const items = this.#of(field)
        template.push(items)
        step = items && step.next(name, Kind.template)
      }
      if (!step) return undefined
    }
    return step.next('', Kind.end)
  }

  #primitives(items: unknown[]): unknown[] {
    this.overhead += 48 + 16 * items.length
    return items.slice()
  }
}

const isObject = (value: unknown): value is object => typeof value === 'object' && value !== null

const copyPrimitives = (template: Template): object => (template[1] as unknown[]).slice()

function copyItems(template: Template): object {
  const items = template.slice(1)
  for (let i = 0; i < items.length; i++) {
    const item = items[i] as Template
    if (isObject(item)) items[i] = item[0](item)
  }
  return items
}

function makerOf(end: Step | undefined): Template[0] | undefined {
  if (!end || end.make || compiled >= MAX_COMPILED || ++end.sightings !== SIGHTINGS)
    return end?.make
  // To assign `__proto__` would set the prototype, and a frozen prototype refuses its other names.
  for (let step: Step | undefined = end; step; step = step.before) {
    if (step.name in Object.prototype) return undefined
  }
  try {
    compiled++
    // eslint-disable-next-line @typescript-eslint/no-implied-eval
    const factory = new Function('plain', sourceOf(end)) as (plain: object) => Template[0]
    end.make = factory(Object.prototype)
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
    let value = kind === Kind.object ? `new C${bodies.length}(t)` : `t[${++at}]`
    if (kind === Kind.object) open.push(bodies.push('') - 1)
    else if (kind === Kind.primitives) value += '.slice()'
    else if (kind === Kind.template) value += `[0](${value})`
    bodies[current] += `this[${JSON.stringify(name)}] = ${value};`
  }
  const constructors = bodies.map(
    (body, i) => `const C${i} = function Object(t) { ${body} }; C${i}.prototype = plain;`,
  )
  return `${constructors.join('')} return (t) => new C0(t)`
}
