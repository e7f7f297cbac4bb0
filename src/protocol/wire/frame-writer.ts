import type { Writable } from 'node:stream'
import { writeLatin1 } from '../../common/latin1.js'
import { isWide } from '../entry.js'
import { FrameType, HEADER_BYTES, type Hello, PROTOCOL_VERSION, Tag } from './frames.js'

const SLAB_BYTES = 64 * 1024
/** Up to this length, a loop copies a string faster than a call into Node does. */
const SHORT = 24

/** Gathers frames for one write. */
export class FrameWriter {
  // The bytes before #start were handed to a socket, which may not have sent them yet.
  #slab = Buffer.alloc(0)
  #view = new DataView(this.#slab.buffer)
  #start = 0
  #end = 0

  /** Bytes gathered and not yet taken. */
  get length(): number {
    return this.#end - this.#start
  }

  write(type: number, id: number, handle: number, item: unknown): void {
    // The frame's offset is relative to #start, which moves if the slab is replaced during this write.
    const offset = this.length
    this.#reserve(HEADER_BYTES)
    this.#end += HEADER_BYTES
    this.#item(item)
    const at = this.#start + offset
    this.#view.setUint32(at, this.#end - at - 4, true)
    this.#slab[at + 4] = type
    this.#view.setUint32(at + 5, id, true)
    this.#view.setUint32(at + 9, handle, true)
  }

  /**
   * Writes the gathered frames to the stream. If the stream sends them all at once, the slab is reused,
   * because fresh memory costs page faults. Otherwise this returns the bytes, which the stream still holds.
   */
  sendTo(stream: Writable): Buffer | undefined {
    const bytes = this.take()
    stream.write(bytes)
    if (stream.writableLength > 0) return bytes
    if (this.length === 0) this.#start = this.#end = 0
  }

  take(): Buffer {
    const bytes = this.#slab.subarray(this.#start, this.#end)
    this.#start = this.#end
    // Do not keep the memory of one huge frame.
    if (this.#slab.length > 4 * SLAB_BYTES) this.#replaceSlab(0)
    return bytes
  }

  #item(item: unknown): void {
    if (typeof item === 'string') return this.#string(item)
    this.#reserve(9)
    if (typeof item === 'number') this.#number(item)
    else if (item === undefined) this.#slab[this.#end++] = Tag.undefined
    else if (item === null) this.#slab[this.#end++] = Tag.null
    else if (typeof item === 'boolean') this.#slab[this.#end++] = item ? Tag.true : Tag.false
    else if (Array.isArray(item)) this.#array(item)
    else this.#record(item as Record<string, unknown>)
  }

  #number(number: number): void {
    if (Object.is(number | 0, number)) return this.#head(Tag.integer, number)
    this.#slab[this.#end] = Tag.number
    this.#view.setFloat64(this.#end + 1, number, true)
    this.#end += 9
  }

  #string(text: string): void {
    if (text.length <= SHORT && this.#shortString(text)) return
    const wide = isWide(text)
    const bytes = wide ? text.length * 2 : text.length
    this.#reserve(5 + bytes)
    this.#head(wide ? Tag.wide : Tag.narrow, bytes)
    if (wide) this.#slab.write(text, this.#end, bytes, 'utf16le')
    else writeLatin1(this.#slab, text, this.#end)
    this.#end += bytes
  }

  /** Writes a short Latin-1 string. Returns false, with nothing written, if the text is not Latin-1. */
  #shortString(text: string): boolean {
    this.#reserve(5 + SHORT)
    const slab = this.#slab
    const at = this.#end + 5
    for (let i = 0; i < text.length; i++) {
      const code = text.charCodeAt(i)
      if (code > 0xff) return false
      slab[at + i] = code
    }
    this.#head(Tag.narrow, text.length)
    this.#end += text.length
    return true
  }

  #array(items: unknown[]): void {
    this.#head(Tag.array, items.length)
    for (let i = 0; i < items.length; i++) this.#item(items[i])
  }

  /** Fields that are undefined are left out. */
  #record(record: Record<string, unknown>): void {
    const offset = this.length
    this.#head(Tag.record, 0)
    let count = 0
    for (const name of Object.keys(record)) {
      if (record[name] === undefined) continue
      this.#string(name)
      this.#item(record[name])
      count++
    }
    this.#view.setUint32(this.#start + offset + 1, count, true)
  }

  #head(tag: number, word: number): void {
    this.#slab[this.#end] = tag
    this.#view.setInt32(this.#end + 1, word, true)
    this.#end += 5
  }

  #reserve(bytes: number): void {
    if (this.#end + bytes <= this.#slab.length) return
    this.#replaceSlab(this.length + Math.max(this.length, bytes + 256, SLAB_BYTES))
  }

  #replaceSlab(size: number): void {
    const slab = Buffer.allocUnsafeSlow(size)
    this.#end = this.#slab.copy(slab, 0, this.#start, this.#end)
    this.#start = 0
    this.#slab = slab
    this.#view = new DataView(slab.buffer, slab.byteOffset, size)
  }
}

/** A client's first frame. */
export function hello(fields?: Omit<Hello, 'version'>): Buffer {
  const writer = new FrameWriter()
  writer.write(FrameType.hello, 0, 0, { version: PROTOCOL_VERSION, ...fields })
  return writer.take()
}
