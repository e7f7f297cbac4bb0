/** Turns the objects that flatten.ts noted back into instances, in a value that V8 has just read. */
import { types } from 'node:util'
import { messageOf } from '../../common/errors.js'
import type { Classes } from './classes.js'
import { define, type InstanceNote, isLeaf } from './flatten.js'
import { warnOfUnlisted } from './losses.js'

/** Returns the instance for a noted object, whose children have been revived. */
export type MakeInstance = (note: InstanceNote) => unknown

/** Children come before their parents, so that a `decode` gets data with instances in it. */
export function revive(value: unknown, notes: InstanceNote[], make: MakeInstance): unknown {
  const noteOf = new Map(notes.map((note) => [note[0], note]))
  const revived = new Map<object, unknown>()

  function visit(item: unknown): unknown {
    if (typeof item !== 'object' || item === null) return item
    if (revived.has(item)) return revived.get(item)
    revived.set(item, item)
    replaceChildren(item, visit)
    const note = noteOf.get(item)
    if (!note) return item
    for (const [name, field] of Object.entries(note[3] ?? {})) define(item, name, visit(field))
    const instance = make(note)
    revived.set(item, instance)
    return instance
  }
  return visit(value)
}

function replaceChildren(object: object, visit: (item: unknown) => unknown): void {
  if (types.isMap(object)) {
    const entries = [...object]
    object.clear()
    for (const [key, item] of entries) object.set(visit(key), visit(item))
  } else if (types.isSet(object)) {
    const items = [...object]
    object.clear()
    for (const item of items) object.add(visit(item))
  } else if (!isLeaf(object)) {
    const fields = object as Record<string, unknown>
    for (const name of types.isNativeError(object) ? ['cause'] : Object.keys(object)) {
      const field = visit(fields[name])
      if (!Object.is(field, fields[name])) fields[name] = field
    }
  }
}

/** Makes instances of the listed classes. */
export const instancesOf =
  (classes: Classes): MakeInstance =>
  ([object, name, form]) => {
    const listed = classes.named(name)
    if (form === 'fields' && !listed?.decode) {
      // The fields are all there, so a process that does not list the class yet goes on working.
      if (listed) Object.setPrototypeOf(object, listed.type.prototype)
      else warnOfUnlisted(name)
      return object
    }
    if (form !== 'encoded' || !listed?.decode) {
      const how = form === 'encoded' ? 'with' : 'without'
      throw new Error(
        `it holds an instance of ${name}, which was stored ${how} encode and decode. ` +
          'List that class in the same way in the option classes of this cache',
      )
    }
    let instance: unknown
    try {
      instance = listed.decode((object as { encoded: unknown }).encoded)
    } catch (cause) {
      throw new Error(`the decode of ${name} threw: ${messageOf(cause)}`, { cause })
    }
    if (instance !== undefined && !types.isPromise(instance)) return instance
    throw new Error(`the decode of ${name} returned ${instance ? 'a promise' : 'undefined'}`)
  }

/** For a process that has none of the classes: gives each object a class that has only the name. */
export const standIn: MakeInstance = ([object, name]) => {
  const Named = { [name]: class {} }[name]
  Object.setPrototypeOf(Named.prototype, Object.getPrototypeOf(object) as object)
  return Object.setPrototypeOf(object, Named.prototype) as unknown
}
