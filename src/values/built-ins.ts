/**
 * Which of JavaScript's own classes V8's format keeps. They are recognised by name and not by
 * identity, because a value may come from another realm, as under Jest.
 */
import { types } from 'node:util'

const CLONEABLE =
  /^(Object|Array|Map|Set|Date|RegExp|Boolean|Number|String|BigInt|ArrayBuffer|DataView|(Big)?(Int|Uint|Float)\d+(Clamped)?Array|(Eval|Range|Reference|Syntax|Type|URI)?Error)$/

export const isNative = (type: object): boolean =>
  /\{\s*\[native code\]\s*\}\s*$/.test(Function.prototype.toString.call(type))

export const isCloneableBuiltIn = (type: { name: string }): boolean =>
  CLONEABLE.test(type.name) && isNative(type)

const verdicts = new WeakMap<object, boolean>([[Buffer.prototype as object, true]])

/**
 * Whether an object with this prototype has the same class after a trip through V8's format. An object
 * with no prototype has no class to lose: it comes back as an ordinary object. One that lacks the content
 * of its class is not what it seems: a Proxy of a Map has a Map's prototype, and none of its entries.
 */
export function keepsClass(prototype: object | null, isWhatItSeems = true): boolean {
  if (prototype === null || prototype === Object.prototype) return true
  if (!isWhatItSeems && Object.getPrototypeOf(prototype) !== null) return false
  let verdict = verdicts.get(prototype)
  if (verdict === undefined) {
    const type: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value
    verdict =
      typeof type === 'function'
        ? type.prototype === prototype && isCloneableBuiltIn(type)
        : isEmptyRoot(prototype)
    verdicts.set(prototype, verdict)
  }
  return verdict
}

/** Query-string parsers make their results from such a prototype, as a faster `Object.create(null)`. */
const isEmptyRoot = (prototype: object): boolean =>
  Object.getPrototypeOf(prototype) === null && Reflect.ownKeys(prototype).length === 0

/** The name of an object's class, for a message. */
export function classNameOf(object: object): string {
  const name: unknown = (object.constructor as { name?: unknown } | undefined)?.name
  return typeof name === 'string' && name !== '' ? name : '(anonymous)'
}

export const isIndexed = (object: object): boolean =>
  ArrayBuffer.isView(object) || types.isStringObject(object)

/** Whether V8's format stores the object whole, and it has no children. */
export const isLeaf = (object: object): boolean =>
  types.isDate(object) ||
  ArrayBuffer.isView(object) ||
  types.isArrayBuffer(object) ||
  types.isRegExp(object) ||
  (types.isBoxedPrimitive(object) && !types.isSymbolObject(object))

/** Whether V8's format stores the object by a content that is not in its fields. */
export const hasContent = (object: object): boolean =>
  isLeaf(object) || types.isNativeError(object) || types.isMap(object) || types.isSet(object)

export function define(object: object, name: string, value: unknown): void {
  Object.defineProperty(object, name, {
    value,
    writable: true,
    enumerable: true,
    configurable: true,
  })
}
