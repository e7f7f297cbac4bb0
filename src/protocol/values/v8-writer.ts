/**
 * Writes V8's format without V8, for Bun. Bun's own `serialize` will not do: no other runtime reads its
 * format, it drops an error's cause, and it stores the whole ArrayBuffer behind a view.
 *
 * The input is plain data, or what flatten.ts has made, so any other object is written as its fields.
 */
import { types } from 'node:util'
import { ERROR_CLASSES, ErrorTag, HEADER, REGEXP_FLAGS, Tag, VIEWS } from './v8-tags.js'

/** Has the methods of Node's `v8.Serializer` that structured.ts uses. */
export class V8Writer {
  #bytes = Buffer.allocUnsafe(256)
  #length = 0
  readonly #ids = new Map<object, number>()

  writeHeader(): void {
    this.writeRawBytes(HEADER)
  }

  writeRawBytes(bytes: Uint8Array): void {
    const at = this.#reserve(bytes.length)
    this.#bytes.set(bytes, at)
  }

  writeValue(value: unknown): void {
    if (value === undefined) this.#byte(Tag.undefined)
    else if (value === null) this.#byte(Tag.null)
    else if (typeof value === 'boolean') this.#byte(value ? Tag.true : Tag.false)
    else if (typeof value === 'string') this.#string(value)
    else if (typeof value === 'number') this.#number(value)
    else if (typeof value === 'bigint') this.#bigint(Tag.bigint, value)
    else if (typeof value === 'object') this.#object(value)
    else throw new Error(`a ${typeof value} cannot be copied`)
  }

  releaseBuffer(): Buffer {
    return this.#bytes.subarray(0, this.#length)
  }

  #object(object: object): void {
    const id = this.#ids.get(object)
    if (id !== undefined) return this.#tagged(Tag.reference, id)
    this.#ids.set(object, this.#ids.size)

    if (Array.isArray(object)) this.#array(object)
    else if (types.isDate(object)) this.#double(Tag.date, Date.prototype.getTime.call(object))
    else if (ArrayBuffer.isView(object)) this.#view(object)
    else if (types.isMap(object)) this.#items(Tag.map, [...object].flat(), Tag.mapEnd)
    else if (types.isSet(object)) this.#items(Tag.set, [...object], Tag.setEnd)
    else if (types.isRegExp(object)) this.#regExp(object)
    else if (types.isArrayBuffer(object)) this.#arrayBuffer(object)
    else if (types.isNativeError(object)) this.#error(object)
    else if (types.isBoxedPrimitive(object)) this.#boxed(object)
    else {
      this.#byte(Tag.object)
      this.#fields(object, Object.keys(object), Tag.objectEnd)
    }
  }

  #fields(object: object, names: string[], end: number): void {
    for (const name of names) {
      this.#string(name)
      this.writeValue((object as Record<string, unknown>)[name])
    }
    this.#tagged(end, names.length)
  }

  #array(array: unknown[]): void {
    const { length } = array
    const names = Object.keys(array)
    // Indices are listed first and in order, so the last is in its place only if there is no hole.
    const isDense = length === 0 || names[length - 1] === String(length - 1)
    this.#tagged(isDense ? Tag.denseArray : Tag.sparseArray, length)
    if (isDense) {
      for (let i = 0; i < length; i++) this.writeValue(array[i])
      this.#fields(array, names.slice(length), Tag.denseArrayEnd)
    } else {
      this.#fields(array, names, Tag.sparseArrayEnd)
    }
    this.#varint(length)
  }

  #items(start: number, items: unknown[], end: number): void {
    this.#byte(start)
    for (const item of items) this.writeValue(item)
    this.#tagged(end, items.length)
  }

  #view(view: ArrayBufferView): void {
    const name = Buffer.isBuffer(view) ? 'Buffer' : (view as Uint8Array)[Symbol.toStringTag]
    if (!VIEWS.includes(name)) throw new Error(`a ${name} cannot be copied`)
    this.#tagged(Tag.view, VIEWS.indexOf(name))
    this.#varint(view.byteLength)
    this.writeRawBytes(new Uint8Array(view.buffer, view.byteOffset, view.byteLength))
  }

  #arrayBuffer(buffer: ArrayBufferLike & { resizable?: boolean; maxByteLength?: number }): void {
    this.#tagged(buffer.resizable ? Tag.resizableArrayBuffer : Tag.arrayBuffer, buffer.byteLength)
    if (buffer.resizable) this.#varint(buffer.maxByteLength!)
    this.writeRawBytes(new Uint8Array(buffer))
  }

  #regExp({ source, flags }: RegExp): void {
    this.#byte(Tag.regExp)
    this.#string(source)
    this.#varint([...flags].reduce((bits, flag) => bits | (1 << REGEXP_FLAGS.indexOf(flag)), 0))
  }

  #error(error: Error): void {
    this.#byte(Tag.error)
    const standard = ERROR_CLASSES.find(([, type]) => type.name === error.name)
    if (standard) this.#byte(standard[0])
    // V8 reads the parts only in this order.
    if (Object.hasOwn(error, 'message')) {
      this.#byte(ErrorTag.message)
      this.#string(String(error.message))
    }
    if (typeof error.stack === 'string') {
      this.#byte(ErrorTag.stack)
      this.#string(error.stack)
    }
    if (Object.hasOwn(error, 'cause')) {
      this.#byte(ErrorTag.cause)
      this.writeValue(error.cause)
    }
    this.#byte(ErrorTag.end)
  }

  /** A subclass may override `valueOf`, so this calls the standard ones. */
  #boxed(box: object): void {
    if (types.isNumberObject(box)) {
      this.#double(Tag.boxedNumber, Number.prototype.valueOf.call(box))
    } else if (types.isBooleanObject(box)) {
      this.#byte(Boolean.prototype.valueOf.call(box) ? Tag.boxedTrue : Tag.boxedFalse)
    } else if (types.isStringObject(box)) {
      this.#byte(Tag.boxedString)
      this.#string(String.prototype.valueOf.call(box))
    } else {
      this.#bigint(Tag.boxedBigint, BigInt.prototype.valueOf.call(box))
    }
  }

  #string(text: string): void {
    const isWide = /[\u0100-\uffff]/.test(text)
    const length = isWide ? 2 * text.length : text.length
    this.#tagged(isWide ? Tag.utf16 : Tag.latin1, length)
    const at = this.#reserve(length)
    this.#bytes.write(text, at, length, isWide ? 'utf16le' : 'latin1')
  }

  #number(number: number): void {
    if (!Object.is(number | 0, number)) return this.#double(Tag.double, number)
    // Zigzag encoding keeps a small negative number short.
    this.#tagged(Tag.int32, ((number << 1) ^ (number >> 31)) >>> 0)
  }

  #double(tag: number, number: number): void {
    this.#byte(tag)
    const at = this.#reserve(8)
    this.#bytes.writeDoubleLE(number, at)
  }

  /** Writes the length in bytes with the sign in its lowest bit, and then 64-bit digits. */
  #bigint(tag: number, bigint: bigint): void {
    const hex = bigint === 0n ? '' : (bigint < 0n ? -bigint : bigint).toString(16)
    const digits = Buffer.from(hex.padStart(16 * Math.ceil(hex.length / 16), '0'), 'hex').reverse()
    this.#tagged(tag, 2 * digits.length + (bigint < 0n ? 1 : 0))
    this.writeRawBytes(digits)
  }

  #tagged(tag: number, count: number): void {
    this.#byte(tag)
    this.#varint(count)
  }

  #varint(count: number): void {
    for (; count >= 128; count = Math.floor(count / 128)) this.#byte(128 + (count % 128))
    this.#byte(count)
  }

  #byte(byte: number): void {
    const at = this.#reserve(1)
    this.#bytes[at] = byte
  }

  /** Returns where to write. It may replace `#bytes`, so read that field only after the call. */
  #reserve(length: number): number {
    const at = this.#length
    this.#length += length
    if (this.#length > this.#bytes.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.#length, 2 * this.#bytes.length))
      this.#bytes.copy(larger, 0, 0, at)
      this.#bytes = larger
    }
    return at
  }
}
