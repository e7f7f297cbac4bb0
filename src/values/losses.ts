/** Finds the parts of a value that are stored but do not come back as they went in, and warns of them. */
import { types } from 'node:util'
import { show, warn } from '../common/errors.js'
import { IS_BUN } from '../common/runtime.js'
import { classNameOf, isIndexed } from './built-ins.js'

/** The fields of built-in objects that are not enumerable, and that come back or hold no data. */
const KEPT_HIDDEN = new Set<PropertyKey>(['length', 'lastIndex', 'message', 'stack', 'cause'])
/** The hidden fields in which Bun repeats the top of an error's stack. */
const BUN_POSITION = new Set<PropertyKey>(
  IS_BUN ? ['line', 'column', 'originalLine', 'originalColumn', 'sourceURL'] : [],
)

const FIRST_AUDITS = 256
const AUDIT_PERIOD = 257

/**
 * Looking for symbol-keyed and non-enumerable fields takes as long as the rest of encoding. It only leads
 * to one warning, so it is done for the first values of a kind, and then for a sample.
 */
export class Audits {
  #count = 0

  /** Counts a value, and returns whether to look at it. */
  next(): boolean {
    return ++this.#count <= FIRST_AUDITS || this.#count % AUDIT_PERIOD === 0
  }
}

/** What the instances of a class lose, at the first place in a value where one was found. */
interface Loss {
  className: string
  place: string
  /** The fields that are lost. Without any, it is the class that is lost. */
  fields?: PropertyKey[]
  /** Whether `classes` has a class of this name, which for a lost class must be another one. */
  isListed: boolean
}

/** Classes are told apart by name, so that one that is made afresh for each value warns only once. */
const warned = new Set<string>()

/** The losses of one value. They cause warnings only if the whole value can be stored. */
export class Losses {
  readonly #losses = new Map<string, Loss>()
  readonly #classes: { named(name: string): unknown }
  readonly #place: () => string

  /** `place` says where in the value the object is that is being checked. */
  constructor(classes: { named(name: string): unknown }, place: () => string) {
    this.#classes = classes
    this.#place = place
  }

  /** Notes the data in fields that are not stored: hidden ones, or any on an unlisted built-in object. */
  checkFields(object: object, isBuiltIn: boolean, isListed: boolean): void {
    const losesAll = isBuiltIn && !isListed
    // Listing the keys of these would make a string for each item.
    const lists = !isIndexed(object) && !Array.isArray(object)
    const keys = lists ? Reflect.ownKeys(object) : Object.getOwnPropertySymbols(object)
    if (keys.length === 0 || (lists && !losesAll && keys.length === Object.keys(object).length))
      return
    const fields = keys.filter((key) => {
      const { enumerable, value } = Object.getOwnPropertyDescriptor(object, key) as {
        enumerable: boolean
        value: unknown
      }
      if (isBuiltIn && KEPT_HIDDEN.has(key)) return false
      if (BUN_POSITION.has(key) && !enumerable && types.isNativeError(object)) return false
      if (enumerable && typeof key === 'string') return losesAll
      return value !== undefined && typeof value !== 'function'
    })
    if (fields.length > 0) this.#lose(object, fields)
  }

  loseClass(object: object): void {
    this.#lose(object, undefined)
  }

  warn(): void {
    for (const [className, loss] of this.#losses) {
      warned.add(className)
      warn('HIVECACHE_VALUE_CHANGED', loss.fields ? lostFields(loss, loss.fields) : lostClass(loss))
    }
  }

  #lose(object: object, fields: PropertyKey[] | undefined): void {
    const className = classNameOf(object)
    if (warned.has(className) || this.#losses.has(className)) return
    const isListed = this.#classes.named(className) !== undefined
    this.#losses.set(className, { className, place: this.#place(), fields, isListed })
  }
}

export function warnOfUnlisted(className: string): void {
  const mark = `reading ${className}`
  if (warned.has(mark)) return
  warned.add(mark)
  warn(
    'HIVECACHE_VALUE_CHANGED',
    `A value holds an instance of ${className}, which this cache reads as a plain object. ` +
      `Add ${className} to the option classes of every cache on the namespace.`,
  )
}

const withEncoding = (className: string): string =>
  `classes: [{ type: ${className}, encode: (instance) => data, decode: (data) => instance }]`

function lostClass({ className, place, isListed }: Loss): string {
  const fact =
    `An instance of ${className} (at ${place}) comes back from the cache without its class, ` +
    'and without any data that is not in its own enumerable fields. '
  if (className === 'Object' || className === '(anonymous)') {
    return `${fact}Store plain data, or give the cache the option classes, with a name for this one.`
  }
  if (isListed) {
    return `${fact}The option classes has another class of that name: is its module loaded twice?`
  }
  return (
    `${fact}Store plain data, or give the cache the option classes: [${className}]. ` +
    `If it has private state, write ${withEncoding(className)}.`
  )
}

function lostFields({ className, place, isListed }: Loss, fields: PropertyKey[]): string {
  const names = fields.slice(0, 5).map(show).join(', ') + (fields.length > 5 ? ', …' : '')
  const fact = `The ${className} at ${place} comes back from the cache without its fields ${names}. `
  if (className === 'Object' || className === 'Array') {
    return `${fact}Only enumerable fields with string names are stored, so move the data to such fields.`
  }
  if (className === 'Date' || className === 'Buffer') return `${fact}Store them beside it.`
  const cure = isListed ? withEncoding(className) : `classes: [${className}]`
  return `${fact}Store plain data, or give the cache the option ${cure}.`
}
