import { readLatin1, writeLatin1 } from '../../common/latin1.js'
import { isWide } from '../../protocol/entry.js'
import { Tag } from './tags.js'

const FIRST_BYTES = 64 * 1024
/** Up to this length, a loop copies a string faster than a call into Node does. */
const SHORT = 40
/** A tag with the longest varint, or with a double. */
const HEAD_BYTES = 9
/** Real values have strings of so many inner kinds that V8 would look this method up for each character. */
// eslint-disable-next-line @typescript-eslint/unbound-method
const { charCodeAt } = String.prototype

/** Writes the format's numbers, strings and tags into a buffer that grows. */
export class Output {
  bytes: Buffer
  view: DataView
  at = 0
  /**
   * Hears of the length that the output is about to pass, before the buffer grows, and may throw. It is
   * no callback, because V8 makes a function that is assigned to a field in the old generation, from
   * where it would keep each value alive until a full collection.
   */
  guard: { beforeGrowth(length: number): void } | undefined

  constructor(size = FIRST_BYTES) {
    this.bytes = Buffer.allocUnsafeSlow(size)
    this.view = new DataView(this.bytes.buffer)
  }

  byte(byte: number): void {
    this.reserve(1)
    this.bytes[this.at++] = byte
  }

  varint(count: number): void {
    this.reserve(HEAD_BYTES)
    for (; count >= 128; count >>>= 7) this.bytes[this.at++] = count | 128
    this.bytes[this.at++] = count
  }

  counted(tag: number, count: number): void {
    this.reserve(HEAD_BYTES)
    const { bytes } = this
    let { at } = this
    bytes[at++] = tag
    for (; count >= 128; count >>>= 7) bytes[at++] = count | 128
    bytes[at] = count
    this.at = at + 1
  }

  double(tag: number, number: number): void {
    this.reserve(HEAD_BYTES)
    this.bytes[this.at] = tag
    this.view.setFloat64(this.at + 1, number, true)
    this.at += 9
  }

  /** Writes the length in bytes with the sign in its lowest bit, and then 64-bit digits. */
  bigint(tag: number, bigint: bigint): void {
    const hex = bigint === 0n ? '' : (bigint < 0n ? -bigint : bigint).toString(16)
    const digits = Buffer.from(hex.padStart(16 * Math.ceil(hex.length / 16), '0'), 'hex').reverse()
    this.counted(tag, 2 * digits.length + (bigint < 0n ? 1 : 0))
    this.raw(digits)
  }

  string(text: string): void {
    const { length } = text
    if (length > SHORT) return this.#longString(text)
    this.reserve(2 + 2 * SHORT)
    const { bytes, at } = this
    let all = 0
    for (let i = 0; i < length; i++) {
      const code = charCodeAt.call(text, i)
      all |= code
      bytes[at + 2 + i] = code
    }
    const wide = all > 0xff
    if (wide)
      for (let i = 0; i < length; i++)
        this.view.setUint16(at + 2 + 2 * i, charCodeAt.call(text, i), true)
    bytes[at] = wide ? Tag.utf16 : Tag.latin1
    this.at += 2 + (bytes[at + 1] = wide ? 2 * length : length)
  }

  raw(bytes: Uint8Array): void {
    this.reserve(bytes.length)
    this.bytes.set(bytes, this.at)
    this.at += bytes.length
  }

  /** The bytes from that index on, as Latin-1 text. */
  text(from: number): string {
    return readLatin1(this.bytes, from, this.at)
  }

  #longString(text: string): void {
    const wide = isWide(text)
    const length = wide ? 2 * text.length : text.length
    this.counted(wide ? Tag.utf16 : Tag.latin1, length)
    this.reserve(length)
    if (wide) this.bytes.write(text, this.at, length, 'utf16le')
    else writeLatin1(this.bytes, text, this.at)
    this.at += length
  }

  reserve(length: number): void {
    if (this.at + length > this.bytes.length) this.#grow(this.at + length)
  }

  #grow(length: number): void {
    this.guard?.beforeGrowth(length)
    // The extra room is for the few fields that follow one large Buffer or string.
    const larger = Buffer.allocUnsafeSlow(Math.max(length + FIRST_BYTES, 2 * this.bytes.length))
    this.bytes.copy(larger, 0, 0, this.at)
    this.bytes = larger
    this.view = new DataView(larger.buffer)
  }
}
