/**
 * The shapes of the objects that this process reads and writes. A shape is a list of field names in order, and all
 * shapes form one tree, in which each adds a name to its parent. They only make things faster: a value
 * carries its own names, so processes need not agree on them.
 *
 * A shape makes its objects from a run of words, as template.ts describes. At first it assigns the
 * fields in a loop. Once it has made many objects, it compiles a constructor, in which V8 knows each
 * field's place. That code has only numbers in it: the names are its arguments.
 */
import { Spelling } from '../v8/spelling.js'

/** Makes a value from the words that start at the index `at`. */
export type Make = (words: unknown[], at: number) => unknown

/** A mask has this many bits, so that it is a small integer on every build of V8. */
export const MASK_BITS = 30
export const MAX_MASKS = 4
/** An object with more fields, or a longer name, is taken for a dictionary, and has no shape. */
const MAX_FIELDS = MASK_BITS * MAX_MASKS
const MAX_NAME_LENGTH = 128
/** Compiling costs about as much as the loop loses on this many objects. */
const USES_TO_COMPILE = 100
const USES_TO_KEEP = 16
const AUDITS = 16
/** The bound on the tree. A shape weighs one, and its compiled code one more for each field. */
const MAX_WEIGHT = 32_768

let lastId = 0
let weight = 0
let mayCompile = true

export class Shape {
  /** The count of fields. */
  readonly length: number
  /** The last field's name. */
  readonly spelling: Spelling
  readonly id = ++lastId
  /** The longer shape that was last found from this one. */
  likely: Shape | undefined = undefined
  /** The first field of the last object that this shape's last field held. */
  inner: Shape | undefined = undefined
  /** Spares `Regularity` a lookup: the count in which it last found that this shape recurs. */
  recursIn: object | undefined = undefined
  /** How many templates have been made with this shape. */
  templates = 0
  /** How many objects of this shape have been read or written since the tree was last pruned. */
  uses = 0
  /** How many more objects of this shape a writer will search for hidden fields. */
  auditsLeft = AUDITS

  readonly #parent: Shape | undefined
  readonly #name: string
  #children: Map<string, Shape> | undefined
  #make: Make | undefined
  #isCompiled = false

  constructor(parent?: Shape, name = '') {
    this.length = parent ? parent.length + 1 : 0
    this.#parent = parent
    // A property's key is a string of its own, where the reader's may keep a whole window alive.
    this.#name = Object.keys({ [name]: 0 })[0]
    this.spelling = new Spelling(name)
  }

  /** The shape with one more field of this name, if that is known. */
  find(name: string): Shape | undefined {
    const { likely } = this
    if (likely === undefined || likely.#name === name) return likely
    const child = this.#children?.get(name)
    return child && (this.likely = child)
  }

  /** Adds the shape that `find` did not find. Returns undefined if no shape can have that field. */
  learn(name: string): Shape | undefined {
    // Assigning `__proto__` would set the prototype, and the others fail if `Object.prototype` is frozen.
    if (this.length === MAX_FIELDS || name.length > MAX_NAME_LENGTH || name in Object.prototype)
      return undefined
    if (++weight > MAX_WEIGHT) Shape.#prune()
    return this.#adopt(new Shape(this, name))
  }

  /** Gives the object this shape's fields, from the words of a run with no masks. */
  assign(object: object, words: unknown[], at: number): object {
    if (this.#parent === undefined) return object
    ;(this.#parent.assign(object, words, at) as Record<string, unknown>)[this.#name] =
      words[at + this.length]
    return object
  }

  maker(): Make {
    this.uses++
    return (this.#make ??= this.#looping())
  }

  /** Most shapes have one child, which then needs no Map. */
  #adopt(child: Shape): Shape {
    const { likely } = this
    if (likely) (this.#children ??= new Map([[likely.#name, likely]])).set(child.#name, child)
    return (this.likely = child)
  }

  #names(): string[] {
    const names = [this.#name]
    for (let shape = this.#parent; shape; shape = shape.#parent) names.push(shape.#name)
    return names.reverse().slice(1)
  }

  #looping(): Make {
    const names = this.#names()
    let uses = 0
    return (words, at) => {
      if (++uses === USES_TO_COMPILE && mayCompile) this.#compile(names)
      // The template may be older than the compiled code, and now gets it too.
      if (this.#isCompiled) return (words[at] = this.#make!)(words, at)
      const object: Record<string, unknown> = {}
      for (let i = 0; i < names.length; i++) {
        const word = words[at + 1 + i]
        const mask = words[at + 1 + names.length + Math.floor(i / MASK_BITS)] as number
        object[names[i]] =
          mask & (1 << (i % MASK_BITS)) ? nested(words, at + (word as number)) : word
      }
      return object
    }
  }

  #compile(names: string[]): void {
    try {
      // eslint-disable-next-line @typescript-eslint/no-implied-eval
      const factory = new Function('plain', ...names.map((_, i) => `n${i}`), sourceFor(this))
      this.#make = (factory as (...given: unknown[]) => Make)(Object.prototype, ...names)
    } catch {
      // Compiling is forbidden, as by --disallow-code-generation-from-strings.
      mayCompile = false
      return
    }
    this.#isCompiled = true
    // V8 types each field by the first object that has it. It would unbox and box a field of fractions on
    // every read, at a likely miss of the CPU's cache. So the first object has arrays in all its fields.
    this.#make([undefined, ...names.map(() => []), ...new Array<number>(MAX_MASKS).fill(0)], 0)
    if ((weight += names.length) > MAX_WEIGHT) Shape.#prune()
  }

  /**
   * Keeps only the shapes that have been used often since the last pruning, up to half the bound. So a
   * stream of ever new shapes does not cost the regular ones their code.
   */
  static #prune(): void {
    weight = 0
    ROOT.#keepUsed()
  }

  /** Returns whether this shape, or one that starts with it, is kept. */
  #keepUsed(): boolean {
    const children = this.#children?.values() ?? (this.likely ? [this.likely] : [])
    this.#children = this.likely = this.inner = undefined
    for (const child of children) if (child.#keepUsed()) this.#adopt(child)
    const isNeeded = this.uses >= USES_TO_KEEP && weight < MAX_WEIGHT / 2
    this.uses = 0
    if (!isNeeded && this.likely === undefined) return false
    weight += 1 + (this.#isCompiled ? this.length : 0)
    return true
  }
}

/** The shape of an object with no fields. */
export const ROOT = new Shape()

export const nested = (words: unknown[], at: number): unknown => (words[at] as Make)(words, at)

/**
 * The code uses a constructor and no object literal: once many objects from one literal have lived
 * long, as in a warm-up, V8 allocates all later ones in the old generation, at twice the cost. The
 * number in its comment keeps V8 from sharing one compiled function among the shapes of one length.
 */
function sourceFor({ id, length }: Shape): string {
  let body = 'let mask, p;'
  for (let i = 0; i < length; i++) {
    if (i % MASK_BITS === 0) body += `mask = w[at + ${1 + length + i / MASK_BITS}];`
    const word = `w[at + ${1 + i}]`
    body += `this[n${i}] = mask & ${1 << (i % MASK_BITS)} ? w[p = at + ${word}](w, p) : ${word};`
  }
  return `/* ${id} */ const C = function Object(w, at) { ${body} };
    C.prototype = plain; return (w, at) => new C(w, at)`
}
