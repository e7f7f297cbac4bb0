/** One namespace's near copies in this process, and the decoding of its values. */
import { isJson, isPrimitive, Mark } from '../../protocol/values/codec.js'
import { byteSize, type Encoded } from '../../protocol/values/entry.js'
import type { EntryVersion, StoreReader } from '../memory/store-reader.js'
import { creditAfterRefill, isReadOften } from './admission.js'
import { Budget, type NearOptions, processBudget } from './budget.js'
import { CopyIndex } from './copy-index.js'
import type { Copy, Decoding } from './copy.js'
import { ShapeParser } from './shape-parser.js'
import { fromTemplate, overheadOf, sharing, type Template, templateOf } from './template.js'

/** The estimated bytes of a row's head, with its cell in the index and its share of the erased rows. */
const COPY_BYTES = 192
/** A shorter string gets no near copy, because reading it from shared memory is just as fast. */
const MIN_TEXT_LENGTH = 256
/** The parser learns from one in this many of the values that it could not parse. */
const LEARNING_PERIOD = 16
const NO_CREDIT = -1

const isJsonObject = (encoded: string): boolean => isJson(encoded) && !isPrimitive(encoded)

export class NearCopies {
  readonly #index = new CopyIndex()
  readonly #parser = new ShapeParser()
  #budget = processBudget
  #unparsed = 0

  /** Gives this namespace a budget of its own. */
  bound(options: NearOptions): void {
    const budget = new Budget(options)
    const old = this.#budget
    if (old !== processBudget && old.max === budget.max && old.maxSize === budget.maxSize) return
    this.clear()
    this.#budget = budget
  }

  /** The copy with this hash. It may be outdated, or of another key. */
  find(hash: number): Copy | undefined {
    return this.#budget.find(this.#index, hash)
  }

  /** Gives what the caller's codec would, but faster if the value has a shape that is known. */
  decode({ codec }: Decoding, encoded: Encoded, reader?: StoreReader): unknown {
    if (typeof encoded === 'number' || !isJsonObject(encoded)) return codec.decode(encoded)
    const parsed = this.#parse(encoded, reader)
    if (parsed !== undefined) return fromTemplate(parsed)
    const value = codec.decode(encoded) as object
    if (++this.#unparsed % LEARNING_PERIOD === 0) this.#templateOf(value)
    return value
  }

  /** Decodes the value that `reader` has just read, and keeps a near copy if one is likely to be used. */
  decodeAndKeep(caller: Decoding, key: string | number, reader: StoreReader): unknown {
    const encoded = reader.value!
    if (typeof encoded === 'number') return encoded
    // `clone: false` promises one object, from the first read on.
    if (!caller.clone) return this.#keepShared(caller, key, reader, encoded)
    const isText = encoded[0] === Mark.text && encoded.length >= MIN_TEXT_LENGTH
    const credit = isText || isJsonObject(encoded) ? this.#creditFor(reader, encoded) : NO_CREDIT
    if (credit < 0) return this.decode(caller, encoded, reader)

    const parsed = isText ? undefined : this.#parse(encoded, reader)
    const value = parsed ? fromTemplate(parsed) : caller.codec.decode(encoded)
    const template = isText ? sharing(value) : (parsed ?? this.#templateOf(value as object))
    if (template === undefined) return value
    const size = COPY_BYTES + byteSize(key) + byteSize(encoded) + overheadOf(template)
    this.#budget.keep(this.#index, {
      key,
      version: reader,
      template,
      codec: undefined,
      size,
      credit,
    })
    return value
  }

  clear(): void {
    for (const hash of this.#index.hashes()) this.#budget.drop(this.#index, hash)
  }

  #keepShared(
    { codec }: Decoding,
    key: string | number,
    { hash, stripe, epoch, slot, deadline }: EntryVersion,
    encoded: string,
  ): unknown {
    // The version is noted first, because a user's serializer may read the cache and so change it.
    const version = { hash, stripe, epoch, slot, deadline }
    const value = codec.decode(encoded)
    if (this.find(hash) === undefined && !this.#budget.admits(encoded.length)) return value
    const size = COPY_BYTES + byteSize(key) + 3 * byteSize(encoded)
    const template = sharing(value)
    this.#budget.keep(this.#index, { key, version, template, codec, size, credit: 0 })
    return value
  }

  /**
   * The credit with which a copy of this version would start. If it is below 0, the version gets no copy,
   * and the outdated one is dropped.
   */
  #creditFor(version: EntryVersion, { length }: string): number {
    const old = this.find(version.hash)
    if (old === undefined)
      return isReadOften(version) && this.#budget.admits(length) ? 0 : NO_CREDIT
    const credit = creditAfterRefill(old.credit)
    if (credit < 0) this.#budget.drop(this.#index, version.hash)
    return credit
  }

  /** If `reader` has just read the JSON, this parses its bytes where they lie, which saves a copy. */
  #parse(json: string, reader: StoreReader | undefined): Template | undefined {
    if (reader?.view === undefined) return this.#parser.parse(json)
    const template = this.#parser.parse(json, reader.view, reader.from)
    // Otherwise: the client copies k's text, the owner overwrites k in place, and the value gets the
    // old strings with the new numbers.
    return reader.isUnchanged() ? template : undefined
  }

  #templateOf(value: object): Template | undefined {
    const template = templateOf(value)
    if (template !== undefined) this.#parser.learn(template)
    return template
  }
}
