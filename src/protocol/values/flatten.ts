/**
 * Copies a value into the form that V8 serializes. On the way it notes the instances of listed classes,
 * finds what the copy loses, and refuses what cannot be stored, always with its place in the value.
 * revive.ts does the reverse.
 */
import { types } from 'node:util'
import { deserialize, serialize } from 'node:v8'
import { CacheError, messageOf } from '../../common/errors.js'
import { MAX_VALUE_DEPTH } from '../../common/limits.js'
import { IS_BUN } from '../../common/runtime.js'
import { classNameOf, keepsClass } from './built-ins.js'
import type { Classes, ListedClass } from './classes.js'
import { hasWarnedOf, type Loss } from './losses.js'
import { spellPlace, type Step } from './place.js'

type Fields = Record<string, unknown>

/**
 * Says that `object`, which is part of the stored value, stands for an instance. It is a stored format.
 * - `'fields'`: the object is the instance but for its prototype. `extra` has the fields of an instance
 *   that is also a Map, a Date, an Error or the like, since V8 stores no fields for those.
 * - `'encoded'`: the object is `{ encoded }`, with what the class's `encode` returned.
 */
export type InstanceNote = [
  object: object,
  className: string,
  form: 'fields' | 'encoded',
  extra?: Fields,
]

/** The fields of built-in objects that are not enumerable, and that come back or hold no data. */
const KEPT_HIDDEN = new Set<PropertyKey>(['length', 'lastIndex', 'message', 'stack', 'cause'])
/** The hidden fields in which Bun repeats the top of an error's stack. */
const BUN_POSITION = new Set<PropertyKey>(
  IS_BUN ? ['line', 'column', 'originalLine', 'originalColumn', 'sourceURL'] : [],
)

export class Flattener {
  readonly notes: InstanceNote[] = []
  readonly losses: Loss[] = []
  /** Whether V8 may write the copy and then fail to read it, as when an error's cause leads back to it. */
  mayBeUnreadable = false

  readonly #classes: Classes
  /** The copy of each object met, which keeps cycles and shared references. Null while it is encoded. */
  readonly #copies = new Map<object, object | null>()
  readonly #path: Step[] = []
  #depth = 0
  /** The outermost instance whose fields are being copied, which a refusal names as the thing to list. */
  #instance: object | undefined

  constructor(classes: Classes) {
    this.#classes = classes
  }

  flatten(value: unknown): unknown {
    try {
      return this.#copy(value)
    } catch (cause) {
      if (cause instanceof CacheError) throw cause
      // A getter or an `encode` has thrown, and the path still leads to it.
      throw this.#refusal(`could not be read: ${messageOf(cause)}`, cause)
    }
  }

  #copy(value: unknown): unknown {
    if (typeof value === 'function' || typeof value === 'symbol') {
      const cure = this.#instance
        ? `List ${classNameOf(this.#instance)} in the option classes, with encode and decode.`
        : 'Leave it out.'
      throw this.#refusal(`is a ${typeof value}. ${cure}`)
    }
    if (typeof value !== 'object' || value === null) return value
    const known = this.#copies.get(value)
    if (known) return known
    if (known === null) throw this.#refusal('leads back to the instance whose encode returned it.')
    // Without this limit, one process could store a value that overflows the stack of another, which
    // decodes it from a deeper call.
    if (++this.#depth > MAX_VALUE_DEPTH) {
      const message = `The value is nested more than ${MAX_VALUE_DEPTH} levels deep`
      throw new CacheError('ERR_CACHE_LIMIT', `${message}, at ${spellPlace(this.#path)}`)
    }
    const copy = this.#copyObject(value)
    this.#depth--
    return copy
  }

  #copyObject(object: object): object {
    const prototype = Object.getPrototypeOf(object) as object | null
    const listed = this.#classes.withPrototype(prototype)
    if (listed?.encode) return this.#encode(object, listed)
    const builtIn = prototype === Object.prototype ? undefined : this.#copyBuiltIn(object)
    // A Proxy of a Map has a Map's prototype, and none of its content.
    const isWhatItSeems = builtIn !== undefined || Array.isArray(object) || isRoot(prototype)
    const isKept = listed !== undefined || (isWhatItSeems && keepsClass(prototype))
    if (!isKept && !builtIn) this.#checkCloneable(object)
    if (isKept) this.#checkFields(object, builtIn !== undefined, listed !== undefined)
    else this.#lose(object, undefined)

    const outer = this.#instance
    if (listed || !isKept) this.#instance ??= object
    const copy = builtIn ?? this.#copyFields(object, this.#register(object, emptyLike(object)))
    this.#instance = outer
    if (listed) {
      const hasExtra = builtIn !== undefined && !isIndexed(object)
      const note: InstanceNote = [copy, listed.name, 'fields']
      if (hasExtra) note.push(this.#copyFields(object, {}))
      this.notes.push(note)
    }
    return copy
  }

  #encode(instance: object, { name, encode }: ListedClass): object {
    this.#copies.set(instance, null)
    const data = encode!(instance)
    if (data === undefined) throw this.#refusal(`is a ${name} for which encode returned undefined.`)
    const copy = this.#register(instance, { encoded: this.#copy(data) })
    this.notes.push([copy, name, 'encoded'])
    return copy
  }

  /** Copies an object whose content is not in its fields. Returns undefined for any other. */
  #copyBuiltIn(object: object): object | undefined {
    if (Array.isArray(object)) return undefined
    if (isLeaf(object)) return this.#register(object, object)
    if (types.isNativeError(object)) return this.#copyError(object)
    // A subclass may override the iterator, and V8 would not call it.
    let index = 0
    if (types.isMap(object)) {
      const map = this.#register(object, new Map())
      for (const [key, item] of Map.prototype.entries.call(object)) {
        const copiedKey = this.#child({ in: 'keys', index: index++ }, key)
        map.set(copiedKey, this.#child({ in: 'map', key }, item))
      }
      return map
    }
    if (!types.isSet(object)) return undefined
    const set = this.#register(object, new Set())
    for (const item of Set.prototype.values.call(object)) {
      set.add(this.#child({ in: 'items', index: index++ }, item))
    }
    return set
  }

  #copyError(error: Error): Error {
    const copy = this.#register(error, new Error())
    // V8 chooses among the standard error classes by `name`.
    define(copy, 'name', error.name)
    copy.stack = error.stack
    if (Object.hasOwn(error, 'message')) define(copy, 'message', error.message)
    if (Object.hasOwn(error, 'cause')) define(copy, 'cause', this.#child('cause', error.cause))
    if (typeof error.cause === 'object') this.mayBeUnreadable = true
    return copy
  }

  #copyFields<T extends object>(object: object, copy: T): T {
    for (const name of Object.keys(object)) {
      this.#path.push(name)
      const field = this.#copy((object as Fields)[name])
      this.#path.pop()
      // Assigning would run the setter of `__proto__`, or fail if `Object.prototype` is frozen.
      if (name in Object.prototype) define(copy, name, field)
      else (copy as Fields)[name] = field
    }
    if (Array.isArray(copy)) copy.length = (object as unknown[]).length
    return copy
  }

  #child(step: Step, value: unknown): unknown {
    this.#path.push(step)
    const copy = this.#copy(value)
    this.#path.pop()
    return copy
  }

  #register<T extends object>(object: object, copy: T): T {
    this.#copies.set(object, copy)
    return copy
  }

  /**
   * Refuses a promise, a WeakMap or the like, whose copy would be an empty object. No list of those is
   * complete, so V8 is asked about each instance that has no fields.
   */
  #checkCloneable(object: object): void {
    if (Array.isArray(object) || Object.keys(object).length > 0) return
    try {
      deserialize(serialize(object))
    } catch (cause) {
      const name = classNameOf(object)
      const cure = types.isPromise(object)
        ? 'Await it first.'
        : `Store its data, or list ${name} in the option classes, with encode and decode.`
      const kind = types.isProxy(object) ? `Proxy of a ${name}` : name
      throw this.#refusal(`is a ${kind}, which cannot be copied. ${cure}`, cause)
    }
  }

  /** Notes the data in fields that are not copied: hidden ones, or any on an unlisted built-in object. */
  #checkFields(object: object, isBuiltIn: boolean, isListed: boolean): void {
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

  #lose(object: object, fields: PropertyKey[] | undefined): void {
    const className = classNameOf(object)
    if (hasWarnedOf(className) || this.losses.some((loss) => loss.className === className)) return
    const isListed = this.#classes.named(className) !== undefined
    this.losses.push({ className, place: spellPlace(this.#path), fields, isListed })
  }

  #refusal(problem: string, cause?: unknown): CacheError {
    const message = `The value cannot be stored: ${spellPlace(this.#path)} ${problem}`
    return new CacheError('ERR_CACHE_INVALID_VALUE', message, { cause })
  }
}

const isRoot = (prototype: object | null): boolean =>
  prototype === null || Object.getPrototypeOf(prototype) === null

const emptyLike = (object: object): object => (Array.isArray(object) ? [] : {})

const isIndexed = (object: object): boolean =>
  ArrayBuffer.isView(object) || types.isStringObject(object)

/** Whether V8 stores the object whole, and it has no children. */
export const isLeaf = (object: object): boolean =>
  types.isDate(object) ||
  ArrayBuffer.isView(object) ||
  types.isArrayBuffer(object) ||
  types.isRegExp(object) ||
  (types.isBoxedPrimitive(object) && !types.isSymbolObject(object))

export function define(object: object, name: string, value: unknown): void {
  Object.defineProperty(object, name, {
    value,
    writable: true,
    enumerable: true,
    configurable: true,
  })
}
