/**
 * Turns noted objects back into instances, in a value that has just been read.
 *
 * A value with instances of listed classes is followed by a second value in V8's format: the notes that
 * say which of its objects are instances. A padding byte after the header announces them. V8 skips padding
 * and ignores what follows the first value, so release 0.1.0 reads, saves and loads these bytes like any
 * others, and they need no type of their own in snapshots, dumps or Redis.
 */
import { types } from 'node:util'
import { messageOf } from '../common/errors.js'
import { define, isLeaf } from './built-ins.js'
import type { Classes } from './classes.js'
import { warnOfUnlisted } from './losses.js'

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

/** Returns the instance for a noted object, whose children have been revived. */
export type MakeInstance = (note: InstanceNote) => unknown

/** Children come before their parents, so that a `decode` gets data with instances in it. */
export function revive(value: unknown, notes: InstanceNote[], make: MakeInstance): unknown {
  // An instance of the form `'fields'` is the object itself, so no parent need change.
  if (notes.every((note) => note.length === 3 && note[2] === 'fields')) {
    for (const note of notes) make(note)
    return value
  }
  const noteOf = new Map<object, InstanceNote>()
  for (const note of notes) noteOf.set(note[0], note)
  const revived = new Map<object, unknown>()

  function visit(item: unknown): unknown {
    if (typeof item !== 'object' || item === null) return item
    const note = noteOf.get(item)
    if (!note && item instanceof Date) return item
    if (revived.has(item)) return revived.get(item)
    revived.set(item, item)
    replaceChildren(item, visit)
    if (!note) return item
    if (note[3])
      for (const [name, field] of Object.entries(note[3])) define(item, name, visit(field))
    const instance = make(note)
    if (instance !== item) revived.set(item, instance)
    return instance
  }
  return visit(value)
}

/** The reader has made the object, so it is of this realm. */
function replaceChildren(object: object, visit: (item: unknown) => unknown): void {
  if (object instanceof Map) {
    const entries = [...object]
    object.clear()
    for (const [key, item] of entries) object.set(visit(key), visit(item))
  } else if (object instanceof Set) {
    const items = [...object]
    object.clear()
    for (const item of items) object.add(visit(item))
  } else if (object.constructor === Object || !isLeaf(object)) {
    const fields = object as Fields
    for (const name of object instanceof Error ? ['cause'] : Object.keys(object)) {
      const field = fields[name]
      const instance = visit(field)
      if (typeof field === 'object' && instance !== field) fields[name] = instance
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
