/**
 * Which of JavaScript's own classes V8's format keeps. They are recognised by name and not by
 * identity, because a value may come from another realm, as under Jest.
 */
const CLONEABLE =
  /^(Object|Array|Map|Set|Date|RegExp|Boolean|Number|String|BigInt|ArrayBuffer|DataView|(Big)?(Int|Uint|Float)\d+(Clamped)?Array|(Eval|Range|Reference|Syntax|Type|URI)?Error)$/

export const isNative = (type: object): boolean =>
  /\{\s*\[native code\]\s*\}\s*$/.test(Function.prototype.toString.call(type))

export const isCloneableBuiltIn = (type: { name: string }): boolean =>
  CLONEABLE.test(type.name) && isNative(type)

const verdicts = new WeakMap<object, boolean>([[Buffer.prototype as object, true]])

/**
 * Whether an object with this prototype has the same class after a trip through V8's format. An object
 * with no prototype has no class to lose: it comes back as an ordinary object.
 */
export function keepsClass(prototype: object | null): boolean {
  if (prototype === null || prototype === Object.prototype) return true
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
