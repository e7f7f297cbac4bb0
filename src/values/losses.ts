/** Finds the parts of a value that are stored but do not come back as they went in, and warns of them. */
import { inspect, types } from 'node:util'
import { show, warn } from '../common/errors.js'
import { IS_BUN } from '../common/runtime.js'
import { classNameOf, hasContent, isIndexed } from './built-ins.js'
import { seemsToUseWeakMap, unreachableState } from './hidden-state.js'

/** The fields of built-in objects that are not enumerable, and that come back or hold no data. */
const KEPT_HIDDEN = new Set<PropertyKey>(['length', 'lastIndex', 'message', 'stack', 'cause'])
/** The hidden fields in which Bun repeats the top of an error's stack. */
const BUN_POSITION = new Set<PropertyKey>(
  IS_BUN ? ['line', 'column', 'originalLine', 'originalColumn', 'sourceURL'] : [],
)

const ONLY_NAMES = {
  customInspect: false,
  showHidden: false,
  colors: false,
  depth: 0,
  maxArrayLength: 0,
  maxStringLength: 0,
  breakLength: Infinity,
}

const MAX_LISTED_ITEMS = 1000
const FIRST_AUDITS = 256
const AUDIT_PERIOD = 257
const ALWAYS_AUDITED_BYTES = 16 * 1024

/**
 * Looking for symbol-keyed and non-enumerable fields takes as long as the rest of encoding. It only leads
 * to one warning, so it is done for the first values of a kind, and then for a sample. The writer also
 * has it done for the first objects of each shape.
 */
export class Audits {
  #count = 0

  /** Counts a value, and returns whether to look at it. */
  next(): boolean {
    return ++this.#count <= FIRST_AUDITS || this.#count % AUDIT_PERIOD === 0
  }

  /** Like `next`, for a Buffer or a typed array. Beside the copying of a large one, a look costs little. */
  nextView(view: ArrayBufferView): boolean {
    return view.byteLength >= ALWAYS_AUDITED_BYTES || this.next()
  }
}

/**
 * The losses that have been warned of, by the name of the class. So a class that is made afresh for each
 * value warns only once, and one that is listed on a warning's advice warns again of what it still loses.
 */
const warned = new Map<string, Set<string>>()
/** The names of fields may differ from value to value. */
const MAX_WARNINGS_PER_CLASS = 16

const isKnown = (className: string, loss: string): boolean => {
  const losses = warned.get(className)
  return losses !== undefined && (losses.has(loss) || losses.size >= MAX_WARNINGS_PER_CLASS)
}

function warnOnce(className: string, loss: string, message: string): void {
  if (isKnown(className, loss)) return
  warned.set(className, (warned.get(className) ?? new Set<string>()).add(loss))
  warn('HIVECACHE_VALUE_CHANGED', message)
}

/** Where in a value an object loses something. */
interface Loser {
  object: object
  className: string
  place: string
  /** Whether `classes` has a class of this name, which for a lost class must be another one. */
  isListed: boolean
}

/** The losses of one value. They cause warnings only if the whole value can be stored. */
export class Losses {
  readonly #warnings = new Map<string, Parameters<typeof warnOnce>>()
  readonly #classes: { named(name: string): unknown }
  readonly #place: () => string

  /** `place` says where in the value the object is that is being checked. */
  constructor(classes: { named(name: string): unknown }, place: () => string) {
    this.#classes = classes
    this.#place = place
  }

  /** Notes the data that is not stored: in hidden fields, or in any field of an unlisted built-in object. */
  checkFields(object: object, isBuiltIn: boolean, isListed: boolean): void {
    const fields = ArrayBuffer.isView(object)
      ? fieldsOfView(object)
      : lostFieldsOf(object, isBuiltIn, isListed).map(show)
    if (fields.length > 0) {
      const names = fields.slice(0, 5).join(', ') + (fields.length > 5 ? ', …' : '')
      this.#lose(object, names, (loser) => lostFields(loser, names))
    } else if (isListed && seemsToUseWeakMap(object)) {
      this.#lose(object, 'state', lostState)
    }
  }

  loseClass(object: object): void {
    this.#lose(object, 'toJSON' in object ? 'class and toJSON' : 'class', lostClass)
  }

  warn(): void {
    for (const warning of this.#warnings.values()) warnOnce(...warning)
  }

  #lose(object: object, loss: string, describe: (loser: Loser) => string): void {
    const className = classNameOf(object)
    if (isKnown(className, loss) || this.#warnings.has(`${className} ${loss}`)) return
    const isListed = this.#classes.named(className) !== undefined
    const message = describe({ object, className, place: this.#place(), isListed })
    this.#warnings.set(`${className} ${loss}`, [className, loss, message])
  }
}

function lostFieldsOf(object: object, isBuiltIn: boolean, isListed: boolean): PropertyKey[] {
  const losesAll = isBuiltIn && !isListed
  const isArray = Array.isArray(object)
  // Listing the keys of a boxed string or a long array would make a string for each index.
  const isLong = isIndexed(object) || (isArray && object.length > MAX_LISTED_ITEMS)
  const keys = isLong ? Object.getOwnPropertySymbols(object) : Reflect.ownKeys(object)
  if (!isLong && !losesAll && keys.length === Object.keys(object).length + Number(isArray))
    return []
  return keys.filter((key) => {
    const field = Object.getOwnPropertyDescriptor(object, key)!
    if (isBuiltIn ? KEPT_HIDDEN.has(key) : isArray && key === 'length') return false
    if (BUN_POSITION.has(key) && !field.enumerable && types.isNativeError(object)) return false
    if (field.enumerable && typeof key === 'string') return losesAll
    if (!field.get && typeof field.value !== 'function') return field.value !== undefined
    // A hidden method or getter is missed unless it is a hook, or the class has one of that name.
    return typeof key === 'string' && !(isListed && key in Object.getPrototypeOf(object))
  })
}

/** Of Node's functions, only `inspect` names a view's fields without making a string for each item. */
function fieldsOfView(view: ArrayBufferView): string[] {
  if (types.isDataView(view)) return Reflect.ownKeys(view).map(show)
  const text = inspect(view, ONLY_NAMES)
  return Array.from(text.matchAll(/[,[] ([\w$]+|'.*?'|\[?Symbol\(.*?\)]?): /g), ([, name]) => name)
}

export function warnOfUnlisted(className: string): void {
  if (isKnown(className, 'reading')) return
  warnOnce(
    className,
    'reading',
    `A value holds an instance of ${className}, which this cache reads as a plain object, without any toJSON. ` +
      `Add ${className} to the option classes of every cache on the namespace.`,
  )
}

const withEncoding = (className: string): string =>
  `classes: [{ type: ${className}, encode: (instance) => data, decode: (data) => instance }]`

function lostClass({ object, className, place, isListed }: Loser): string {
  let fact =
    `An instance of ${className} (at ${place}) comes back from the cache without its class, ` +
    'and without any data that is not in its own enumerable fields. '
  if ('toJSON' in object)
    fact += "Its toJSON is lost, so the copy's JSON shows any field that toJSON hides. "
  const store = 'toJSON' in object ? 'Store the result of toJSON()' : 'Store plain data'
  if (className === 'Object' || className === '(anonymous)') {
    return `${fact}${store}, or give the cache the option classes, with a name for this one.`
  }
  if (isListed) {
    return `${fact}The option classes has another class of that name: is its module loaded twice?`
  }
  const isHidden =
    unreachableState(Object.getPrototypeOf(object) as object) ??
    (seemsToUseWeakMap(object) || lostFieldsOf(object, hasContent(object), true).length > 0)
  return isHidden
    ? `${fact}${store}. The option classes: [${className}] may not keep its hidden state, but ${withEncoding(className)} does.`
    : `${fact}${store}, or give the cache the option classes: [${className}].`
}

function lostFields({ object, className, place, isListed }: Loser, names: string): string {
  const fact = `The ${className} at ${place} comes back from the cache without its fields ${names}. `
  if (className === 'Object' || className === 'Array') {
    return `${fact}Only enumerable fields with string names are stored, so move the data to such fields.`
  }
  if (className === 'Date' || isIndexed(object)) return `${fact}Store them beside it.`
  const needsEncoding = isListed || lostFieldsOf(object, true, true).length > 0
  const cure = needsEncoding ? withEncoding(className) : `classes: [${className}]`
  return `${fact}Store plain data, or give the cache the option ${cure}.`
}

const lostState = ({ className, place }: Loser): string =>
  `The ${className} at ${place} seems to keep state outside its fields, as in a WeakMap, and comes back ` +
  `from the cache without that. Give the cache the option ${withEncoding(className)}.`
