/**
 * Writes one value in V8's format, in one pass. On the way it notes the instances of listed classes,
 * has losses.ts look for what is not stored, and refuses what cannot be.
 *
 * Node's own writer cannot do those things, and writes a version that an older Node may refuse. Bun's
 * writes a format that no other runtime reads.
 */
import { types } from 'node:util'
import { CacheError, messageOf } from '../../common/errors.js'
import { MAX_VALUE_DEPTH } from '../../common/limits.js'
import { Mark } from '../../protocol/entry.js'
import { classNameOf, hasContent, isIndexed, keepsClass } from '../built-ins.js'
import type { Classes, ListedClass } from '../classes.js'
import { whyUncopyable } from '../hidden-state.js'
import { type Audits, Losses } from '../losses.js'
import { ObjectNumbers } from '../object-numbers.js'
import { spellPlace, type Step } from '../place.js'
import type { Regularity } from '../shapes/regularity.js'
import { ROOT, type Shape } from '../shapes/shape.js'
import { writeLeaf } from './leaves.js'
import type { Output } from './output.js'
import { ERROR_CLASSES, ErrorTag, Tag, WRITTEN_VERSION } from './tags.js'

type Fields = Record<string, unknown>

/** The mark, the version, and the padding that announces notes. They are written last. */
const HEADER_BYTES = 4

/** The instances whose `encode` gave the data that is being written, innermost first. */
interface Encoding {
  readonly instance: object
  readonly outer: Encoding | undefined
}

/** What will be written as an `InstanceNote`. */
interface Note {
  readonly id: number
  readonly listed: ListedClass
  /** A built-in object whose fields go into the note, and where the walk was when it met that object. */
  readonly extra?: { object: object; path: Step[]; encoding: Encoding | undefined }
}

/** What a writer needs from its codec. */
export interface WriterContext {
  readonly classes: Classes
  readonly clone: boolean | undefined
  /** Without it, no value is regular. */
  readonly regularity: Regularity | undefined
  readonly viewAudits: Audits
  isExactInJson(value: unknown): boolean
  /** Throws if a value of this many bytes is too large. */
  checkLength(atLeast: number): void
}

export class Writer {
  /** Whether the shapes of all the objects recur. */
  isRegular = true
  /** Whether the walk has stopped, because the value is better written as JSON. */
  hasStopped = false
  fields = 0
  doubles = 0
  readonly objects = new ObjectNumbers()

  readonly #output: Output
  readonly #context: WriterContext
  /** Whether to look for hidden fields in plain data. */
  readonly #audits: boolean
  #root: unknown
  /** The steps to the part that is being written. Those from `#steps` on are left over. */
  #path = new Array<Step>(4)
  #steps = 0
  #depth = 0
  #notes: Note[] | undefined
  #losses: Losses | undefined
  #encoding: Encoding | undefined
  /** The outermost instance whose fields are being written, which a refusal names as the thing to list. */
  #instance: object | undefined

  constructor(output: Output, context: WriterContext, audits: boolean) {
    this.#output = output
    this.#context = context
    this.#audits = audits
  }

  /** Writes the value, with its mark, and returns the index in the output at which it starts. */
  write(value: unknown): number {
    const output = this.#output
    output.at = HEADER_BYTES
    try {
      this.#value((this.#root = value))
      if (this.#notes) this.#writeNotes(this.#notes)
    } catch (cause) {
      if (cause instanceof CacheError) throw cause
      // A getter or an `encode` has thrown, and the path still leads to it.
      throw this.#refusal(`could not be read: ${messageOf(cause)}`, cause)
    }
    this.#losses?.warn()
    const start = this.#notes ? 0 : 1
    output.bytes[HEADER_BYTES - 1] = Tag.padding
    output.bytes[start] = Mark.structured.charCodeAt(0)
    output.bytes[start + 1] = Tag.version
    output.bytes[start + 2] = WRITTEN_VERSION
    return start
  }

  /** Stops early, because a few objects that share one long string may spell out to gigabytes. */
  beforeGrowth(length: number): void {
    // JSON may be shorter, by up to 8 bytes for each number or object.
    this.#context.checkLength(length - 8 * (this.doubles + this.objects.count + 16))
  }

  #value(value: unknown): void {
    const output = this.#output
    if (typeof value === 'string') return output.string(value)
    if (typeof value === 'number') return this.#number(value)
    if (typeof value === 'object') return value ? this.#object(value) : output.byte(Tag.null)
    if (typeof value === 'boolean') return output.byte(value ? Tag.true : Tag.false)
    if (value === undefined) return output.byte(Tag.undefined)
    if (typeof value === 'bigint') return output.bigint(Tag.bigint, value)
    const cure = this.#instance
      ? `List ${classNameOf(this.#instance)} in the option classes, with encode and decode.`
      : 'Leave it out.'
    throw this.#refusal(`is a ${typeof value}. ${cure}`)
  }

  #number(number: number): void {
    // Zigzag encoding keeps a small negative number short.
    if (Object.is(number | 0, number))
      return this.#output.counted(Tag.int32, ((number << 1) ^ (number >> 31)) >>> 0)
    this.doubles++
    this.#output.double(Tag.double, number)
  }

  #object(object: object): void {
    const id = this.objects.count
    const known = this.objects.add(object)
    if (known !== undefined) return this.#reference(object, known)
    // Without this limit, one process could store a value that overflows the stack of another, which
    // decodes it from a deeper call.
    if (++this.#depth > MAX_VALUE_DEPTH) {
      const message = `The value is nested more than ${MAX_VALUE_DEPTH} levels deep`
      throw new CacheError('ERR_CACHE_LIMIT', `${message}, at ${this.#place()}`)
    }

    const prototype = Object.getPrototypeOf(object) as object | null
    const isArray = Array.isArray(object)
    if (isArray ? prototype === Array.prototype : prototype === Object.prototype || !prototype) {
      if (this.#audits) this.#lossesHere().checkFields(object, false, false)
      if (isArray) this.#array(object)
      else if (this.#record(object)) this.#lossesHere().checkFields(object, false, false)
    } else if (prototype === Date.prototype && !this.#audits && isBareDate(object)) {
      this.#output.double(Tag.date, Date.prototype.getTime.call(object))
    } else {
      this.#other(object, prototype, id)
    }
    this.#depth--
  }

  #reference(object: object, id: number): void {
    for (let encoding = this.#encoding; encoding; encoding = encoding.outer) {
      if (encoding.instance === object)
        throw this.#refusal('leads back to the instance whose encode returned it.')
    }
    this.#output.counted(Tag.reference, id)
  }

  /** Returns whether to look for hidden fields, because the shape is new or all the keys are symbols. */
  #record(object: object): boolean {
    const output = this.#output
    const step = this.#steps++
    const { regularity } = this.#context
    let count = 0
    let shape = regularity && ROOT
    output.byte(Tag.object)
    // Unlike a loop over Object.keys, this lets V8 read each field without looking its name up.
    for (const name in object) {
      if (!Object.prototype.hasOwnProperty.call(object, name)) continue
      shape &&= shape.find(name) ?? this.#learn(shape, name)
      if (shape) shape.spelling.writeTo(output)
      else if (this.#stopsAtIrregularity()) return false
      else output.string(name)
      this.#path[step] = name
      const field = (object as Fields)[name]
      if (typeof field === 'string') output.string(field)
      else this.#value(field)
      if (this.hasStopped) return false
      count++
    }
    output.counted(Tag.objectEnd, count)
    this.#steps--
    this.fields += count
    if (shape) shape.uses++
    if (!shape || !regularity!.sees(shape)) this.#stopsAtIrregularity()
    if (shape && shape.auditsLeft > 0) return shape.auditsLeft-- > 0
    return count === 0 && Object.getOwnPropertySymbols(object).length > 0
  }

  /** Once a cache has proved irregular, each of its values adds at most one shape to the tree. */
  #learn(shape: Shape, name: string): Shape | undefined {
    const learnt = this.isRegular ? shape.learn(name) : undefined
    return this.#context.regularity!.isTrusting ? learnt : undefined
  }

  /** Notes an object whose shape does not recur, and returns whether the walk should stop. */
  #stopsAtIrregularity(): boolean {
    if (!this.isRegular) return false
    this.isRegular = false
    return (this.hasStopped = !this.#audits && this.#context.isExactInJson(this.#root))
  }

  #array(array: unknown[]): void {
    const output = this.#output
    const step = this.#steps++
    const { length } = array
    const names = Object.keys(array)
    // Indices are listed first and in order, so the last is in its place only if there is no hole.
    const isDense = length === 0 || (names.length >= length && +names[length - 1] === length - 1)
    const items = isDense ? length : 0
    output.counted(isDense ? Tag.denseArray : Tag.sparseArray, length)
    for (let i = 0; i < items && !this.hasStopped; i++) {
      this.#path[step] = i
      this.#value(array[i])
    }
    for (let i = items; i < names.length; i++) {
      output.string((this.#path[step] = names[i]))
      this.#value(Reflect.get(array, names[i]))
    }
    output.counted(isDense ? Tag.denseArrayEnd : Tag.sparseArrayEnd, names.length - items)
    output.varint(length)
    this.#steps--
  }

  /** Writes an instance, or a built-in object that may have lost something. */
  #other(object: object, prototype: object | null, id: number): void {
    const listed = this.#context.classes.withPrototype(prototype)
    if (listed?.encode) return this.#encoded(object, listed, id)
    const isBuiltIn = !listed?.isOrdinary && hasContent(object)
    const isKept = !listed && keepsClass(prototype, isBuiltIn || Array.isArray(object))
    const audits = ArrayBuffer.isView(object)
      ? this.#context.viewAudits.nextView(object)
      : !listed || listed.audits.next()
    // A listing without `encode` does not make a Response or a stream copyable.
    if (!isBuiltIn && (listed ? listed.mayBeOpaque : !isKept)) {
      const problem = whyUncopyable(object)
      if (problem) throw this.#refusal(problem.text, problem.cause)
    }
    if (!listed && !isKept) this.#lossesHere().loseClass(object)
    else if (audits) this.#lossesHere().checkFields(object, isBuiltIn, !!listed)
    if (isKept) return void this.#content(object, isBuiltIn)

    const outer = this.#instance
    this.#instance ??= object
    const isNew = this.#content(object, isBuiltIn)
    this.#instance = outer
    if (listed && isNew) this.#lossesHere().checkFields(object, false, true)
    if (!listed) return
    // V8's format has no fields for a Map, a Date, an Error or the like.
    const extra =
      isBuiltIn && !isIndexed(object)
        ? { object, path: this.#path.slice(0, this.#steps), encoding: this.#encoding }
        : undefined
    ;(this.#notes ??= []).push({ id, listed, extra })
  }

  #encoded(instance: object, listed: ListedClass, id: number): void {
    const data = listed.encode!(instance)
    if (data === undefined)
      throw this.#refusal(`is a ${listed.name} for which encode returned undefined.`)
    const outer = this.#encoding
    this.#encoding = { instance, outer }
    this.#output.byte(Tag.object)
    this.#output.string('encoded')
    this.#value(data)
    this.#output.counted(Tag.objectEnd, 1)
    this.#encoding = outer
    ;(this.#notes ??= []).push({ id, listed, extra: undefined })
  }

  /** Returns what `#record` does, for a record. */
  #content(object: object, isBuiltIn: boolean): boolean {
    if (isBuiltIn) this.#builtIn(object)
    else if (Array.isArray(object)) this.#array(object)
    else return this.#record(object)
    return false
  }

  #builtIn(object: object): void {
    if (types.isNativeError(object)) return this.#error(object)
    // A subclass may override the iterator, and V8 would not call it.
    let index = 0
    if (types.isMap(object)) {
      this.#output.byte(Tag.map)
      for (const [key, item] of [...Map.prototype.entries.call(object)]) {
        this.#child({ in: 'keys', index: index++ }, key)
        this.#child({ in: 'map', key }, item)
      }
      this.#output.counted(Tag.mapEnd, 2 * index)
    } else if (types.isSet(object)) {
      this.#output.byte(Tag.set)
      for (const item of [...Set.prototype.values.call(object)])
        this.#child({ in: 'items', index: index++ }, item)
      this.#output.counted(Tag.setEnd, index)
    } else {
      writeLeaf(this.#output, object)
    }
  }

  #error(error: Error): void {
    const output = this.#output
    output.byte(Tag.error)
    const standard = ERROR_CLASSES.find(([, type]) => type.name === error.name)
    if (standard) output.byte(standard[0])
    // V8 reads the parts only in this order.
    if (Object.hasOwn(error, 'message')) {
      output.byte(ErrorTag.message)
      output.string(String(error.message))
    }
    const { stack } = error
    if (typeof stack === 'string') {
      output.byte(ErrorTag.stack)
      output.string(stack)
    }
    if (Object.hasOwn(error, 'cause')) {
      output.byte(ErrorTag.cause)
      this.#child('cause', error.cause)
    }
    output.byte(ErrorTag.end)
  }

  #child(step: Step, value: unknown): void {
    this.#path[this.#steps++] = step
    this.#value(value)
    this.#steps--
  }

  /** A note's extra fields may hold instances, which add notes. So the count is filled in afterwards. */
  #writeNotes(notes: Note[]): void {
    const output = this.#output
    output.counted(Tag.denseArray, 2 ** 21)
    const countAt = output.at - 4
    this.objects.count++
    for (const { id, listed, extra } of notes) {
      output.counted(Tag.denseArray, extra ? 4 : 3)
      this.objects.count++
      output.counted(Tag.reference, id)
      output.string(listed.name)
      output.string(listed.encode ? 'encoded' : 'fields')
      if (extra) {
        this.objects.count++
        this.#path = extra.path
        this.#depth = this.#steps = extra.path.length
        this.#encoding = extra.encoding
        this.#instance = extra.object
        this.#record(extra.object)
      }
      output.counted(Tag.denseArrayEnd, 0)
      output.varint(extra ? 4 : 3)
    }
    output.counted(Tag.denseArrayEnd, 0)
    output.varint(notes.length)
    // A varint may have more bytes than it needs.
    for (let i = 0; i < 4; i++)
      output.bytes[countAt + i] = ((notes.length >> (7 * i)) & 127) | (i < 3 ? 128 : 0)
  }

  #lossesHere(): Losses {
    return (this.#losses ??= new Losses(this.#context.classes, () => this.#place()))
  }

  #place(): string {
    return spellPlace(this.#path.slice(0, this.#steps))
  }

  #refusal(problem: string, cause?: unknown): CacheError {
    let message = `The value cannot be stored: ${this.#place()} ${problem}`
    if (this.#context.clone === false)
      message +=
        " The option clone: false holds only in the owner's process: between processes, a value is copied."
    return new CacheError('ERR_CACHE_INVALID_VALUE', message, { cause })
  }
}

/** Whether the object is a Date without fields. This loop costs far less than `Object.keys`. */
function isBareDate(object: object): boolean {
  for (const _ in object) return false
  return types.isDate(object)
}
