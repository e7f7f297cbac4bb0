/**
 * Recognises objects whose state is not in their own fields. JavaScript cannot list private fields or a
 * WeakMap's keys, so most of this reads a class's source. It calls no getter or method, as one may have effects.
 */
import { types } from 'node:util'
import { deserialize, serialize } from 'node:v8'
import { classNameOf, isCloneableBuiltIn, isNative } from './built-ins.js'

/** What TypeScript, Babel, SWC and esbuild turn a private field into, for older targets. */
const COMPILED_PRIVATE = /_+(?:class_?)?private_?(?:field|get|add|method)\w*\)?\(\s*this\b/i
const PRIVATE_USE = /[\w$)\]]\??\.(#[\w$]+)/g
/** `states.get(this)`, `states.set(this, …)` or `stateOf(this).field`. */
const LOOKUP_BY_THIS =
  /\.get\(this\)|(?<!\bReflect|\b_)\.set\(this,|(?<![.\w$])[\w$]+\(this\)\.[\w$]+(?![\w$(])/
const PASSES_THIS = /\(this[,)]/

const sourceOf = (code: unknown): string =>
  typeof code === 'function' ? Function.prototype.toString.call(code) : ''

/** The prototype and its ancestors, short of Object's. */
function lineageOf(prototype: object): object[] {
  const parent = Object.getPrototypeOf(prototype) as object | null
  return parent === null ? [] : [prototype, ...lineageOf(parent)]
}

/**
 * Describes state that an instance is sure to have besides its fields. A copy without that state would
 * have the right prototype, and methods that throw.
 */
export function unreachableState(prototype: object): string | undefined {
  for (const { constructor: type } of lineageOf(prototype)) {
    if (typeof type !== 'function') continue
    if (isNative(type) || type.name === 'DOMException') {
      return isCloneableBuiltIn(type) ? undefined : `the internal state of a ${type.name}`
    }
    const source = sourceOf(type)
    if (COMPILED_PRIVATE.test(source)) return 'private fields'
    const statics: string[] = source.match(/(?<=\bstatic\s*(?:async|get|set)?[\s*]*)#[\w$]+/g) ?? []
    for (const [, member] of source.matchAll(PRIVATE_USE)) {
      if (!statics.includes(member)) return `the private member ${member}`
    }
  }
  return undefined
}

const sources = new WeakMap<object, { looksUp: boolean; passesThis: boolean }>()

/**
 * Whether the instance seems to keep state in a WeakMap, as minified private fields also do. The map may
 * be a mere cache, so this is no ground for a refusal.
 */
export function seemsToUseWeakMap(instance: object): boolean {
  const prototype = Object.getPrototypeOf(instance) as object
  let found = sources.get(prototype)
  if (!found) {
    const source = lineageOf(prototype)
      .flatMap((holder) => Object.values<object>(Object.getOwnPropertyDescriptors(holder)))
      .flatMap((member) => Object.values(member).map(sourceOf))
      .join('\n')
    found = { looksUp: LOOKUP_BY_THIS.test(source), passesThis: PASSES_THIS.test(source) }
    sources.set(prototype, found)
  }
  return found.looksUp || (found.passesThis && Object.keys(instance).length === 0)
}

/** The cure for a class whose content can only be read asynchronously, which `encode` cannot do. */
export function howToRead(object: object): string | undefined {
  if (Symbol.toStringTag in object && 'arrayBuffer' in object)
    return 'Store its content instead: await its text(), json() or arrayBuffer().'
  if (Symbol.asyncIterator in object && ('pipe' in object || 'pipeTo' in object))
    return 'Read it to its end, and store what it gave.'
  return undefined
}

const hasOtherState = (object: object): boolean =>
  Object.getOwnPropertySymbols(object).length > 0 ||
  unreachableState(Object.getPrototypeOf(object) as object) !== undefined

/**
 * Says what is wrong with a Response, a promise, a WeakMap or the like, whose copy would be of no use.
 * No list of those is complete. Node keeps their state in symbols or private fields, depending on its
 * version, but each has a string tag and no fields. V8 is asked about the other instances without fields.
 */
export function whyUncopyable(object: object): { text: string; cause?: unknown } | undefined {
  if (Array.isArray(object)) return undefined
  let cure = howToRead(object)
  let cause: unknown
  if (!cure) {
    if (Object.keys(object).length > 0) return undefined
    try {
      deserialize(serialize(object))
      if (!(Symbol.toStringTag in object) || !hasOtherState(object)) return undefined
    } catch (error) {
      cause = error
    }
    cure = types.isPromise(object)
      ? 'Await it first.'
      : 'Store its data, or list its class in the option classes, with encode and decode.'
  }
  const kind = `${types.isProxy(object) ? 'Proxy of a ' : ''}${classNameOf(object)}`
  return { text: `is a ${kind}, which cannot be copied. ${cure}`, cause }
}
