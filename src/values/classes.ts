/** The `classes` option: the classes whose instances come back as instances. */
import { show } from '../common/errors.js'
import {
  checkOptions,
  FUNCTION,
  invalidOption,
  isName,
  isRecord,
  NAME,
  rule,
  type Schema,
} from '../common/validate.js'
import { keepsClass } from './built-ins.js'
import { howToRead, unreachableState } from './hidden-state.js'
import { Audits } from './losses.js'

/** Any class, even one whose constructor is private. */
interface Class {
  /** The prototype of its instances. */
  readonly prototype: object
  /** Its name. */
  readonly name: string
}

/* eslint-disable @typescript-eslint/no-explicit-any -- Each item of the list has its own types. */
/** An item of the `classes` option, for a class that needs a name or an encoding of its own. */
export interface ClassOptions {
  /** The class. An instance of a subclass does not match: list each subclass. */
  type: Class
  /**
   * The name by which other processes, and later deploys, know the class. Give one if a minifier
   * renames your classes, or if two have the same name. Default: the class's own name.
   */
  name?: string
  /**
   * Returns the data to store for an instance: any value that the cache can store. Default: the
   * instance's own enumerable fields are stored, and come back without a call of the constructor.
   */
  encode?(this: void, instance: any): unknown
  /** Makes an instance from what {@link encode} returned. Give both functions or neither. */
  decode?(this: void, data: any): unknown
}
/* eslint-enable @typescript-eslint/no-explicit-any */

/** The value of the `classes` option. */
export type ClassList = ReadonlyArray<Class | ClassOptions>

interface NamedClass extends ClassOptions {
  name: string
}

export interface ListedClass extends NamedClass {
  /** Whether the class extends none of JavaScript's own, so that an instance is only its fields. */
  readonly isOrdinary: boolean
  /** Whether `whyUncopyable` might refuse an instance. */
  readonly mayBeOpaque: boolean
  readonly audits: Audits
}

export const CLASSES = rule(
  'an array of classes, or of { type, name, encode, decode }',
  (list) =>
    Array.isArray(list) && Array.from(list).every((item) => isRecord(item) || !FUNCTION(item)),
)

const CLASS_SCHEMA: Schema<ClassOptions> = {
  type: FUNCTION,
  name: NAME,
  encode: FUNCTION,
  decode: FUNCTION,
}

/** The prefix keeps these names apart from a user's class that is also called URL. */
const BUILT_IN: NamedClass[] = [URL, URLSearchParams].map((type) => ({
  type,
  name: `node:${type.name}`,
  encode: String,
  decode: (text: string) => new type(text),
}))

/** The writer takes the instances of these for plain data, without a look at the list. */
const UNLISTABLE: unknown[] = [Object, Array, Date, Buffer]

export class Classes {
  readonly #byPrototype = new Map<unknown, ListedClass>()
  readonly #byName = new Map<string, ListedClass>()

  /** Throws if an item could not give its instances back whole. */
  constructor(list: ClassList = []) {
    for (const named of [...BUILT_IN, ...list.map(checkItem)]) {
      const { prototype } = named.type
      const isOrdinary = !named.encode && !extendsBuiltIn(prototype)
      const mayBeOpaque = Symbol.toStringTag in prototype || howToRead(prototype) !== undefined
      const listed = { ...named, isOrdinary, mayBeOpaque, audits: new Audits() }
      const other = this.#byName.get(listed.name)
      if (other && other.type !== listed.type) {
        throw invalidOption(
          `Option classes has two classes named ${show(listed.name)}. ` +
            "Give each a name of its own: { type, name: '…' }.",
        )
      }
      this.#byName.set(listed.name, listed)
      this.#byPrototype.set(listed.type.prototype, listed)
    }
  }

  withPrototype(prototype: unknown): ListedClass | undefined {
    return this.#byPrototype.get(prototype)
  }

  named(name: string): ListedClass | undefined {
    return this.#byName.get(name)
  }
}

/** Throws unless `classes` and `serializer`, which have passed their schema, can be used. */
export function checkClasses(options: { classes?: ClassList; serializer?: unknown }): void {
  if (options.classes === undefined) return
  if (options.serializer !== undefined) {
    throw invalidOption(
      'Option classes belongs to the built-in encoding, which option serializer replaces. ' +
        'Give one of the two.',
    )
  }
  new Classes(options.classes)
}

function checkItem(item: Class | ClassOptions, index: number): NamedClass {
  const options: unknown = typeof item === 'function' ? { type: item } : item
  checkOptions<ClassOptions>(options, CLASS_SCHEMA, `classes[${index}].`)
  const { type, encode, decode } = options
  const refuse = (problem: string): Error => invalidOption(`Option classes[${index}] ${problem}`)
  if (typeof type?.prototype !== 'object' || UNLISTABLE.includes(type)) {
    throw refuse(`must be a class, or { type: TheClass }. Plain data needs no listing.`)
  }
  const name = options.name ?? type.name
  if (!isName(name)) throw refuse("is a class with no name. Write { type, name: '…' }.")
  if (!encode !== !decode) throw refuse(`(${name}) needs both encode and decode, or neither.`)
  const state = encode ? undefined : unreachableState(type.prototype)
  if (state) {
    throw refuse(
      `(${name}) keeps ${state}, which cannot be read from outside. ` +
        (howToRead(type.prototype) ??
          `Write { type: ${name}, encode: (instance) => data, decode: (data) => instance }.`),
    )
  }
  return { type, name, encode, decode }
}

function extendsBuiltIn(prototype: object): boolean {
  const parent = Object.getPrototypeOf(prototype) as object | null
  return parent !== null && (keepsClass(prototype) || extendsBuiltIn(parent))
}
