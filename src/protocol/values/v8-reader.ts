/** Reads V8's format without V8, for Bun and for what one V8 writes and another refuses. */
import { define } from './flatten.js'
import { ERROR_CLASSES, ErrorTag, HEADER, REGEXP_FLAGS, Tag, VIEWS } from './v8-tags.js'

type ViewConstructor = new (buffer: ArrayBufferLike) => ArrayBufferView
type ResizableConstructor = new (length: number, options: { maxByteLength: number }) => ArrayBuffer

/** Has the methods of Node's `v8.Deserializer` that structured.ts uses. They throw on damaged input. */
export class V8Reader {
  readonly #bytes: Buffer
  #at = 0
  readonly #objects: object[] = []

  constructor(bytes: Buffer) {
    this.#bytes = bytes
  }

  readHeader(): void {
    if (this.#byte() !== HEADER[0]) throw this.#damage()
    const version = this.#varint()
    if (version === HEADER[1]) return
    throw new Error(`it is in version ${version} of V8's format, and Bun reads only ${HEADER[1]}`)
  }

  readValue(): unknown {
    const tag = this.#tag()
    switch (tag) {
      case Tag.undefined:
        return undefined
      case Tag.null:
        return null
      case Tag.true:
      case Tag.false:
        return tag === Tag.true
      case Tag.int32: {
        const zigzag = this.#varint()
        return (zigzag >>> 1) ^ -(zigzag & 1)
      }
      case Tag.uint32:
        return this.#varint()
      case Tag.double:
        return this.#double()
      case Tag.bigint:
        return this.#bigint()
      case Tag.latin1:
      case Tag.utf16:
        return this.#take(this.#varint()).toString(tag === Tag.utf16 ? 'utf16le' : 'latin1')
      case Tag.reference: {
        const object = this.#objects.at(this.#varint())
        if (!object) throw this.#damage()
        return object
      }
      case Tag.object:
        return this.#fields(this.#add({}), Tag.objectEnd)
      case Tag.denseArray:
      case Tag.sparseArray:
        return this.#array(tag === Tag.denseArray)
      case Tag.map: {
        const map = this.#add(new Map())
        this.#until(Tag.mapEnd, 2, () => map.set(this.readValue(), this.readValue()))
        return map
      }
      case Tag.set: {
        const set = this.#add(new Set())
        this.#until(Tag.setEnd, 1, () => set.add(this.readValue()))
        return set
      }
      case Tag.error:
        return this.#error()
      default:
        return this.#add(this.#leaf(tag))
    }
  }

  /** Reads an object that holds no other. */
  #leaf(tag: number): object {
    switch (tag) {
      case Tag.date:
        return new Date(this.#double())
      case Tag.regExp: {
        const [source, bits] = [this.#string(), this.#varint()]
        return new RegExp(source, REGEXP_FLAGS.filter((_, bit) => bits & (1 << bit)).join(''))
      }
      case Tag.boxedTrue:
      case Tag.boxedFalse:
        return Object(tag === Tag.boxedTrue) as object
      case Tag.boxedNumber:
        return Object(this.#double()) as object
      case Tag.boxedBigint:
        return Object(this.#bigint()) as object
      case Tag.boxedString:
        return Object(this.#string()) as object
      case Tag.arrayBuffer:
        return this.#ownBuffer()
      case Tag.resizableArrayBuffer: {
        const [length, maxByteLength] = [this.#varint(), this.#varint()]
        const bytes = this.#take(length)
        const buffer = new (ArrayBuffer as ResizableConstructor)(length, { maxByteLength })
        new Uint8Array(buffer).set(bytes)
        return buffer
      }
      case Tag.view: {
        const name = VIEWS.at(this.#varint())
        if (!name) throw this.#damage()
        if (name === 'Buffer') return Buffer.from(this.#ownBuffer())
        return new (Reflect.get(globalThis, name) as ViewConstructor)(this.#ownBuffer())
      }
      default:
        throw this.#damage()
    }
  }

  #array(isDense: boolean): unknown[] {
    const length = this.#varint()
    const array = this.#add<unknown[]>([])
    for (let i = 0; isDense && i < length; i++) {
      if (!this.#skip(Tag.hole)) array[i] = this.readValue()
    }
    this.#fields(array, isDense ? Tag.denseArrayEnd : Tag.sparseArrayEnd)
    if (this.#varint() !== length) throw this.#damage()
    array.length = length
    return array
  }

  #fields(object: object, end: number): object {
    this.#until(end, 1, () => {
      const name = this.readValue()
      if (typeof name !== 'string' && typeof name !== 'number') throw this.#damage()
      // Assigning would run the setter of `__proto__`, or fail if the prototype is frozen.
      if (name in object) define(object, String(name), this.readValue())
      else (object as Record<string, unknown>)[name] = this.readValue()
    })
    return object
  }

  /** Calls `read` up to the tag `end`, and checks the count after it, to which each call adds `step`. */
  #until(end: number, step: number, read: () => unknown): void {
    let count = 0
    for (; !this.#skip(end); count += step) read()
    if (this.#varint() !== count) throw this.#damage()
  }

  #error(): Error {
    const type = ERROR_CLASSES.find(([tag]) => this.#skip(tag))?.[1] ?? Error
    const error = this.#add(new type())
    const hide = (name: string, value: unknown): Error =>
      Object.defineProperty(error, name, { value, writable: true, configurable: true })
    hide('stack', undefined)
    for (let tag; (tag = this.#byte()) !== ErrorTag.end;) {
      if (tag === ErrorTag.message) hide('message', this.#string())
      else if (tag === ErrorTag.stack) hide('stack', this.#string())
      else if (tag === ErrorTag.cause) hide('cause', this.readValue())
      else throw this.#damage()
    }
    return error
  }

  #add<T extends object>(object: T): T {
    this.#objects.push(object)
    return object
  }

  /** Copies the bytes, because a view of the input would expose other values through its `buffer`. */
  #ownBuffer(): ArrayBufferLike {
    return new Uint8Array(this.#take(this.#varint())).buffer
  }

  #string(): string {
    const text = this.readValue()
    if (typeof text !== 'string') throw this.#damage()
    return text
  }

  #bigint(): bigint {
    const lengthAndSign = this.#varint()
    const digits = Buffer.from(this.#take(lengthAndSign >>> 1)).reverse()
    const magnitude = BigInt(`0x0${digits.toString('hex')}`)
    return lengthAndSign & 1 ? -magnitude : magnitude
  }

  #double(): number {
    return this.#take(8).readDoubleLE()
  }

  #varint(): number {
    for (let sum = 0, scale = 1; scale <= 2 ** 49; scale *= 128) {
      const byte = this.#byte()
      sum += (byte & 127) * scale
      if (byte < 128) return sum
    }
    throw this.#damage()
  }

  /** Moves past the next tag if it is this one. */
  #skip(tag: number): boolean {
    if (this.#tag() === tag) return true
    this.#at--
    return false
  }

  #tag(): number {
    let tag = this.#byte()
    while (tag === Tag.padding) tag = this.#byte()
    return tag
  }

  #byte(): number {
    if (this.#at >= this.#bytes.length) throw this.#damage()
    return this.#bytes[this.#at++]
  }

  #take(length: number): Buffer {
    if (this.#at + length > this.#bytes.length) throw this.#damage()
    return this.#bytes.subarray(this.#at, (this.#at += length))
  }

  #damage(): Error {
    return new Error(`it is not in V8's format, at byte ${this.#at}`)
  }
}
