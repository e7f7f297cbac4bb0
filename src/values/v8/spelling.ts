import { Output } from './output.js'

const scratch = new Output(1024)

/**
 * A field's name as V8's format spells it, in 32-bit words, to be compared and written without a look at
 * its characters. Three words, which may overlap, cover most names: the first, the middle and the last.
 */
export class Spelling {
  readonly byteLength: number

  readonly #first: number
  readonly #middle: number
  readonly #last: number
  readonly #middleAt: number
  readonly #lastAt: number
  /** The bits that count in each word. A name of one character takes only three bytes. */
  readonly #bits: number
  /** A long name's words from the byte 8 on. */
  readonly #more: number[] | undefined

  constructor(name: string) {
    scratch.at = 0
    scratch.string(name)
    const { view, at: length } = scratch
    this.byteLength = length
    this.#bits = length < 4 ? (1 << (8 * length)) - 1 : -1
    this.#lastAt = Math.max(length - 4, 0)
    this.#middleAt = Math.min(this.#lastAt, 4)
    this.#first = view.getInt32(0, true)
    this.#middle = view.getInt32(this.#middleAt, true)
    this.#last = view.getInt32(this.#lastAt, true)
    for (let at = 8; at < this.#lastAt; at += 4) (this.#more ??= []).push(view.getInt32(at, true))
  }

  /** It may look at 4 bytes where the name has fewer. */
  isAt(view: DataView, at: number): boolean {
    // The first word has the length, so the others are read only if a name that long is there.
    if ((view.getInt32(at, true) ^ this.#first) & this.#bits) return false
    const middle = view.getInt32(at + this.#middleAt, true) ^ this.#middle
    const last = view.getInt32(at + this.#lastAt, true) ^ this.#last
    return ((middle | last) & this.#bits) === 0 && (!this.#more || this.#hasMoreAt(view, at))
  }

  writeTo(output: Output): void {
    output.reserve(this.byteLength + 2)
    const { view, at } = output
    view.setInt32(at, this.#first, true)
    view.setInt32(at + this.#middleAt, this.#middle, true)
    view.setInt32(at + this.#lastAt, this.#last, true)
    const more = this.#more
    if (more) for (let i = 0; i < more.length; i++) view.setInt32(at + 8 + 4 * i, more[i], true)
    output.at = at + this.byteLength
  }

  #hasMoreAt(view: DataView, at: number): boolean {
    const more = this.#more!
    for (let i = 0; i < more.length; i++)
      if (view.getInt32(at + 8 + 4 * i, true) !== more[i]) return false
    return true
  }
}
