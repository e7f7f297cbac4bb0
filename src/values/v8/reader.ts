/**
 * Reads V8's format. Node's own reader takes microseconds to start, cannot read in place, believes the
 * lengths in damaged bytes, and refuses what a later Node writes. Bun has none.
 *
 * The bytes may be damaged, or may change during the read. The reader then throws or returns nonsense,
 * with work and memory in proportion to their count. It never calls a user's code.
 */
import { define } from '../built-ins.js'
import { MAX_MASKS, ROOT, type Shape } from '../shapes/shape.js'
import { damage, type Input } from './input.js'
import { ERROR_CLASSES, ErrorTag, READABLE_VERSIONS, REGEXP_FLAGS, Tag, VIEWS } from './tags.js'

type ViewConstructor = new (buffer: ArrayBufferLike) => ArrayBufferView
type ResizableConstructor = new (length: number, options: { maxByteLength: number }) => ArrayBuffer

/** A longer array grows with its items, because the length that it claims may be damaged. */
const MAX_PRESIZED_ITEMS = 64
const MAX_INDEX = 2 ** 32 - 2

export class Reader {
  /** Whether the value is a tree of primitives, objects, dense arrays and Dates, as a template needs. */
  isPlain = true

  readonly #input: Input
  /** By number. An object is made once its fields have been read, and until then is undefined here. */
  readonly #objects: Array<object | undefined> = []
  /** For each object being read, the words from which its shape will make it. */
  readonly #stack = new Array<unknown>(32)
  #top = 0

  constructor(input: Input) {
    this.#input = input
  }

  /** Reads the header, and returns whether notes follow the value. */
  header(): boolean {
    const input = this.#input
    if (input.byte() !== Tag.version) throw damage()
    const version = input.varint()
    if (version >= READABLE_VERSIONS.first && version <= READABLE_VERSIONS.last)
      return input.bytes[input.at] === Tag.padding
    throw new Error(`it is in version ${version} of V8's format, which this release does not know`)
  }

  /** `site` is the field that holds the value, which remembers how its last object began. */
  value(site: Shape = ROOT): unknown {
    const input = this.#input
    const tag = input.byte()
    switch (tag) {
      case Tag.latin1:
        return input.latin1()
      case Tag.int32: {
        const zigzag = input.varint()
        return (zigzag >>> 1) ^ -(zigzag & 1)
      }
      case Tag.object:
        return this.#object(site)
      case Tag.null:
        return null
      case Tag.date:
        return this.#add(new Date(input.double()))
      case Tag.double:
        return input.double()
      case Tag.true:
        return true
      case Tag.false:
        return false
      case Tag.denseArray:
        return this.#denseArray(site)
      case Tag.utf16:
        return input.utf16()
      default:
        return this.#uncommon(tag, site)
    }
  }

  /** Follows the tree of shapes for as long as it knows the names. Most are matched as bytes. */
  #object(site: Shape): object {
    const input = this.#input
    const stack = this.#stack
    const objects = this.#objects
    const { bytes, view } = input
    const id = objects.push(undefined) - 1
    const base = this.#top
    let top = base + 1
    let shape = ROOT
    let next = site.inner
    let { at } = input
    for (;;) {
      if (next !== undefined && next.spelling.isAt(view, at)) {
        at += next.spelling.byteLength
      } else {
        input.at = at
        if (input.takes(Tag.objectEnd)) break
        const name = this.#name()
        next = shape.find(name)
        if (next === undefined) return this.#unlearnt(id, base, shape, name)
        if (shape === ROOT) site.inner = next
        at = input.at
      }
      const length = bytes[at + 1]
      if (bytes[at] === Tag.latin1 && length < 128 && at + 2 + length <= input.windowEnd) {
        stack[top++] = input.cut(at + 2, (at += 2 + length))
      } else {
        input.at = at
        this.#top = top
        stack[top++] = this.value(next)
        at = input.at
      }
      shape = next
      next = shape.likely
    }
    input.expect(shape.length)
    this.#top = base
    // A field that leads back to the object has made it already.
    if (objects[id] !== undefined) return shape.assign(objects[id], stack, base)
    for (let i = 0; i < MAX_MASKS; i++) stack[top + i] = 0
    return (objects[id] = shape.maker()(stack, base) as object)
  }

  /** Reads the rest of an object that leaves the known shapes at this name. */
  #unlearnt(id: number, base: number, shape: Shape, name: string): object {
    shape.learn(name)
    const object = shape.assign((this.#objects[id] ??= {}), this.#stack, base)
    this.#top = base
    this.#field(object, name)
    this.#fields(object, Tag.objectEnd, shape.length + 1)
    return object
  }

  /** Reads fields up to the tag `end`, and returns their count, which starts at `count`. */
  #fields(object: object, end: number, count = 0): number {
    for (; !this.#input.takes(end); count++) this.#field(object, this.#name())
    this.#input.expect(count)
    return count
  }

  #field(object: object, name: string): void {
    // Assigning would run the setter of `__proto__`, or fail if the prototype is frozen.
    if (name in object) define(object, name, this.value())
    else (object as Record<string, unknown>)[name] = this.value()
  }

  #name(): string {
    const name = this.value()
    if (typeof name === 'string') return name
    if (typeof name === 'number') return String(name)
    throw damage()
  }

  #denseArray(site: Shape): unknown[] {
    const input = this.#input
    const length = input.varint()
    const array = this.#add(new Array<unknown>(length <= MAX_PRESIZED_ITEMS ? length : 0))
    for (let i = 0; i < length; i++) {
      if (input.takes(Tag.hole)) this.isPlain = false
      else array[i] = this.value(site)
    }
    if (array.length < length) array.length = length
    if (this.#fields(array, Tag.denseArrayEnd) > 0) this.isPlain = false
    input.expect(length)
    return array
  }

  #uncommon(tag: number, site: Shape): unknown {
    const input = this.#input
    switch (tag) {
      case Tag.padding:
        while (input.byte() === Tag.padding);
        input.at--
        return this.value(site)
      case Tag.undefined:
        return undefined
      case Tag.uint32:
        return input.varint()
      case Tag.bigint:
        return input.bigint()
      case Tag.utf8:
        return input.utf8()
    }
    this.isPlain = false
    switch (tag) {
      case Tag.reference: {
        const id = input.varint()
        if (id >= this.#objects.length) throw damage()
        return (this.#objects[id] ??= {})
      }
      case Tag.sparseArray:
        return this.#sparseArray()
      case Tag.map: {
        const map = this.#add(new Map())
        this.#items(Tag.mapEnd, 2, () => map.set(this.value(), this.value(site)))
        return map
      }
      case Tag.set: {
        const set = this.#add(new Set())
        this.#items(Tag.setEnd, 1, () => set.add(this.value(site)))
        return set
      }
      case Tag.error:
        return this.#error()
      default:
        return this.#add(this.#leaf(tag))
    }
  }

  #sparseArray(): unknown[] {
    const length = this.#input.varint()
    const array = this.#add<unknown[]>([])
    // This makes the array a hash table. V8 would otherwise allocate room for up to 32 million holes.
    array[MAX_INDEX] = 0
    array.length = length
    Reflect.deleteProperty(array, MAX_INDEX)
    this.#fields(array, Tag.sparseArrayEnd)
    this.#input.expect(length)
    return array
  }

  /** Calls `read` up to the tag `end`, and checks the count after it, to which each call adds `step`. */
  #items(end: number, step: number, read: () => unknown): void {
    let count = 0
    for (; !this.#input.takes(end); count += step) read()
    this.#input.expect(count)
  }

  /** The parts may come in any order: Node 20 writes the cause before the stack, and later ones after. */
  #error(): Error {
    const input = this.#input
    const type = ERROR_CLASSES.find(([tag]) => input.takes(tag))?.[1] ?? Error
    const error = this.#add(new type())
    const hide = (name: string, value: unknown): Error =>
      Object.defineProperty(error, name, { value, writable: true, configurable: true })
    hide('stack', undefined)
    for (let tag; (tag = input.byte()) !== ErrorTag.end;) {
      if (tag === ErrorTag.message) hide('message', this.#string())
      else if (tag === ErrorTag.stack) hide('stack', this.#string())
      else if (tag === ErrorTag.cause) hide('cause', this.value())
      else throw damage()
    }
    return error
  }

  /** Reads an object that holds no other. */
  #leaf(tag: number): object {
    const input = this.#input
    switch (tag) {
      case Tag.view: {
        const name = VIEWS.at(input.varint())
        if (!name) throw damage()
        if (name === 'Buffer') return input.buffer()
        return new (Reflect.get(globalThis, name) as ViewConstructor)(input.buffer().buffer)
      }
      case Tag.regExp: {
        const [source, bits] = [this.#string(), input.varint()]
        return new RegExp(source, REGEXP_FLAGS.filter((_, bit) => bits & (1 << bit)).join(''))
      }
      case Tag.boxedTrue:
      case Tag.boxedFalse:
        return Object(tag === Tag.boxedTrue) as object
      case Tag.boxedNumber:
        return Object(input.double()) as object
      case Tag.boxedBigint:
        return Object(input.bigint()) as object
      case Tag.boxedString:
        return Object(this.#string()) as object
      case Tag.arrayBuffer:
        return input.buffer().buffer
      case Tag.resizableArrayBuffer: {
        const [length, maxByteLength] = [input.varint(), input.varint()]
        const bytes = input.buffer(length)
        const buffer = new (ArrayBuffer as ResizableConstructor)(length, { maxByteLength })
        new Uint8Array(buffer).set(bytes)
        return buffer
      }
      default:
        throw damage()
    }
  }

  #string(): string {
    const text = this.value()
    if (typeof text !== 'string') throw damage()
    return text
  }

  #add<T extends object>(object: T): T {
    this.#objects.push(object)
    return object
  }
}
