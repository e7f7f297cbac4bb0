import { readLatin1, readUtf16 } from '../../common/latin1.js'
import type { Bytes } from '../../protocol/entry.js'
import { Tag } from './tags.js'

/**
 * Short strings are cut from a window of this many bytes, which one call into Node has made into text.
 * Such a string keeps its window alive, so the window is small.
 */
const WINDOW_BYTES = 2048
const MAX_CUT_BYTES = WINDOW_BYTES / 4

/** Reads the format's numbers, strings and tags from a range of bytes. It throws at the range's end. */
export class Input {
  readonly bytes: Buffer
  readonly view: DataView
  at: number
  readonly end: number

  /** `cut` can make a string of any bytes from here back to the start of the last string read. */
  windowEnd = 0

  #window = ''
  #windowAt = 0

  constructor({ bytes, view }: Bytes, from: number, to: number) {
    this.bytes = bytes
    this.view = view
    this.at = from
    this.end = to
  }

  byte(): number {
    if (this.at >= this.end) throw damage()
    return this.bytes[this.at++]
  }

  /** Moves past the next tag if it is this one. */
  takes(tag: number): boolean {
    let next = this.byte()
    while (next === Tag.padding) next = this.byte()
    if (next !== tag) this.at--
    return next === tag
  }

  varint(): number {
    let byte = this.byte()
    if (byte < 128) return byte
    let sum = byte & 127
    for (let shift = 7; shift < 28; shift += 7) {
      sum |= ((byte = this.byte()) & 127) << shift
      if (byte < 128) return sum
    }
    // No length or count in a value needs more than five bytes.
    if ((byte = this.byte()) >= 128) throw damage()
    return sum + byte * 2 ** 28
  }

  /** Reads the count that closes an object or a collection, and checks it. */
  expect(count: number): void {
    if (this.varint() !== count) throw damage()
  }

  double(): number {
    return this.view.getFloat64(this.#skip(8), true)
  }

  bigint(): bigint {
    const lengthAndSign = this.varint()
    const digits = ownCopy(this.bytes, this.#skip(Math.floor(lengthAndSign / 2)), this.at).reverse()
    const magnitude = BigInt(`0x0${digits.toString('hex')}`)
    return lengthAndSign % 2 ? -magnitude : magnitude
  }

  latin1(): string {
    const length = this.varint()
    const from = this.#skip(length)
    if (length > MAX_CUT_BYTES) return readLatin1(this.bytes, from, this.at)
    if (this.at > this.windowEnd) {
      this.windowEnd = Math.min(from + WINDOW_BYTES, this.end)
      this.#window = readLatin1(this.bytes, (this.#windowAt = from), this.windowEnd)
    }
    return this.cut(from, this.at)
  }

  /** The Latin-1 text of a range within the window. */
  cut(from: number, to: number): string {
    return this.#window.substring(from - this.#windowAt, to - this.#windowAt)
  }

  utf16(): string {
    const length = this.varint()
    if (length % 2) throw damage()
    return readUtf16(this.bytes, this.#skip(length), this.at)
  }

  utf8(): string {
    return this.bytes.toString('utf8', this.#skip(this.varint()), this.at)
  }

  buffer(length = this.varint()): Buffer {
    return ownCopy(this.bytes, this.#skip(length), this.at)
  }

  /** Moves past that many bytes, and returns where they start. */
  #skip(length: number): number {
    const from = this.at
    if (length > this.end - from) throw damage()
    this.at = from + length
    return from
  }
}

/** A copy with an ArrayBuffer of its own. One from Node's pool would expose other values through `buffer`. */
export function ownCopy(bytes: Buffer, from: number, to: number): Buffer {
  const copy = Buffer.allocUnsafeSlow(to - from)
  // V8 copies from shared memory atomically, mostly a byte at a time. Node's `fill` uses memcpy.
  return to > from
    ? copy.fill(new Uint8Array(bytes.buffer, bytes.byteOffset + from, to - from))
    : copy
}

export const damage = (): Error => new Error("it is not in V8's format")
