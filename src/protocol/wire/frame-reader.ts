import { CacheError } from '../../common/errors.js'
import { readLatin1 } from '../../common/latin1.js'
import { MAX_FRAME_BYTES } from '../../common/limits.js'
import { HEADER_BYTES, Tag } from './frames.js'

/**
 * No real frame comes near these limits. They bound what a malformed frame can make the reader allocate.
 */
const MAX_DEPTH = 8
const MAX_ITEMS = 1 << 19

/** A frame of this size is put together as it arrives, because joining it at once would be a long step. */
const LARGE_BYTES = 1024 * 1024

const EMPTY: Buffer = Buffer.alloc(0)

export function malformed(what: string): CacheError {
  return new CacheError('ERR_CACHE_PROTOCOL', `Malformed frame: ${what}.`)
}

/** Cuts a stream of chunks into frames. After it has thrown, the stream cannot be read further. */
export class FrameReader {
  /** The frame that `next` has just read. */
  type = 0
  id = 0
  handle = 0
  item: unknown

  #bytes = EMPTY
  #at = 0
  #frameEnd = 0
  #itemsLeft = 0
  /** Chunks wait here until they complete a frame, so that it is joined only once. */
  #waiting: Buffer[] = []
  #waitingBytes = 0
  /** The room for a large frame, of which `#bytes` is the part that has arrived. */
  #large: Buffer | undefined

  constructor(public maxFrameBytes = MAX_FRAME_BYTES) {}

  /** The size of the frame that has begun to arrive, or 0. */
  get awaited(): number {
    return this.#bytes.length - this.#at >= 4 ? this.#bytes.readUInt32LE(this.#at) : 0
  }

  push(chunk: Buffer): void {
    if (this.#at === this.#bytes.length && this.#waitingBytes === 0) {
      this.#bytes = chunk
      this.#at = 0
    } else {
      this.#waiting.push(chunk)
      this.#waitingBytes += chunk.length
    }
  }

  /**
   * Copies the unread part of the latest chunk, because the caller is about to reuse that chunk's
   * memory.
   */
  copyRestOf(chunk: Buffer): void {
    if (this.#waiting.at(-1) === chunk) this.#waiting.push(Buffer.from(this.#waiting.pop()!))
    if (this.#bytes !== chunk) return
    this.#bytes = Buffer.from(chunk.subarray(this.#at))
    this.#at = 0
  }

  /** The bytes that no frame has been read from. */
  unread(): Buffer[] {
    return [this.#bytes.subarray(this.#at), ...this.#waiting]
  }

  /** Reads one frame into the public fields, or returns false if no whole one has arrived. */
  next(): boolean {
    this.item = undefined
    if (!this.#gather(4)) return false
    const size = 4 + this.#bytes.readUInt32LE(this.#at)
    if (size <= HEADER_BYTES || size > this.maxFrameBytes) throw malformed(`${size} bytes long`)
    if (!this.#gather(size)) return false

    this.#frameEnd = this.#at + size
    this.#itemsLeft = MAX_ITEMS
    this.type = this.#bytes[this.#at + 4]
    this.#at += 5
    this.id = this.#word() >>> 0
    this.handle = this.#word() >>> 0
    this.item = this.#item(0)
    if (this.#at !== this.#frameEnd) throw malformed('bytes left over')
    if (this.#at === this.#bytes.length) {
      this.#bytes = EMPTY
      this.#at = 0
    }
    return true
  }

  /** Reads bytes that follow a frame and are not one, or returns undefined if they have not all arrived. */
  raw(size: number): Buffer | undefined {
    return this.#gather(size) ? this.#bytes.subarray(this.#at, (this.#at += size)) : undefined
  }

  /** Makes `size` bytes readable in one piece, if that many have arrived. */
  #gather(size: number): boolean {
    const left = this.#bytes.length - this.#at
    if (left >= size) return true
    if (size >= LARGE_BYTES && left > 0) return this.#gatherLarge(size)
    if (left + this.#waitingBytes < size) return false
    this.#bytes = Buffer.concat([this.#bytes.subarray(this.#at), ...this.#waiting])
    this.#at = 0
    this.#waiting = []
    this.#waitingBytes = 0
    return true
  }

  #gatherLarge(size: number): boolean {
    const large = this.#large ?? Buffer.allocUnsafeSlow(size)
    let length = this.#large ? this.#bytes.length : this.#bytes.copy(large, 0, this.#at)
    while (length < size && this.#waiting.length > 0) {
      const chunk = this.#waiting.shift()!
      const copied = chunk.copy(large, length)
      length += copied
      this.#waitingBytes -= copied
      // The rest is copied, because the chunk's memory may be about to be reused.
      if (copied < chunk.length) this.#waiting.unshift(Buffer.from(chunk.subarray(copied)))
    }
    this.#bytes = large.subarray(0, length)
    this.#at = 0
    this.#large = length < size ? large : undefined
    return length === size
  }

  #item(depth: number): unknown {
    const tag = this.#bytes[this.#skip(1)]
    switch (tag) {
      case Tag.narrow:
        return readLatin1(this.#bytes, this.#skip(this.#word() >>> 0), this.#at)
      case Tag.wide:
        return this.#bytes.toString('utf16le', this.#skip(this.#word() >>> 0), this.#at)
      case Tag.undefined:
        return undefined
      case Tag.null:
        return null
      case Tag.false:
        return false
      case Tag.true:
        return true
      case Tag.integer:
        return this.#word()
      case Tag.number:
        return this.#bytes.readDoubleLE(this.#skip(8))
      case Tag.array:
        return this.#array(depth + 1)
      case Tag.record:
        return this.#record(depth + 1)
      default:
        throw malformed(`unknown tag ${tag}`)
    }
  }

  #array(depth: number): unknown[] {
    const items = new Array<unknown>(this.#count(depth))
    for (let i = 0; i < items.length; i++) items[i] = this.#item(depth)
    return items
  }

  #record(depth: number): Record<string, unknown> {
    const record: Record<string, unknown> = {}
    for (let left = this.#count(depth); left > 0; left--) {
      const name = this.#item(depth)
      if (typeof name !== 'string' || name === '__proto__') throw malformed('bad field name')
      record[name] = this.#item(depth)
    }
    return record
  }

  #count(depth: number): number {
    const count = this.#word() >>> 0
    this.#itemsLeft -= count
    if (depth > MAX_DEPTH || this.#itemsLeft < 0) throw malformed('too many items')
    return count
  }

  #word(): number {
    const bytes = this.#bytes
    const at = this.#skip(4)
    return bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)
  }

  /** Moves past `size` bytes of this frame, and returns where they start. */
  #skip(size: number): number {
    const from = this.#at
    if (from + size > this.#frameEnd) throw malformed('an item runs past its end')
    this.#at = from + size
    return from
  }
}
