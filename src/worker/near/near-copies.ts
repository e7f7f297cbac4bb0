/** One namespace's near copies in this process, and the decoding of its values. */
import { isJson, isPrimitive, Mark } from '../../protocol/values/codec.js'
import { byteSize, type Encoded } from '../../protocol/values/entry.js'
import type { EntryVersion, StoreReader } from '../memory/store-reader.js'
import { isReadOften, paysForRefill } from './admission.js'
import { Budget, type NearOptions, processBudget } from './budget.js'
import { Copy, type Decoding } from './copy.js'
import { ShapeParser } from './shape-parser.js'
import { fromTemplate, overheadOf, type Template, templateOf } from './template.js'

/** The estimated bytes of a `Copy` object, with its places in a table and in a budget. */
const COPY_BYTES = 192
/** V8 hashes a very long string by its length alone, so in a Map all such keys of one length would collide. */
const MAX_KEY_LENGTH = 2048
/** A shorter string gets no near copy, because reading it from shared memory is just as fast. */
const MIN_TEXT_LENGTH = 256
/** The parser learns from one in this many of the values that it could not parse. */
const LEARNING_PERIOD = 16

const isJsonObject = (encoded: string): boolean => isJson(encoded) && !isPrimitive(encoded)

export class NearCopies {
  readonly #table = new Map<string | number, Copy>()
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

  /** The key's copy, current or not. */
  find(key: string | number): Copy | undefined {
    return this.#table.get(key)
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

  /**
   * Decodes the value that `reader` has just read, and keeps a near copy if one is likely to be used. `old`
   * is the key's existing copy, which could not serve this read.
   */
  decodeAndKeep(
    caller: Decoding,
    key: string | number,
    reader: StoreReader,
    old: Copy | undefined,
  ): unknown {
    const encoded = reader.value!
    if (typeof encoded === 'number') return encoded
    if (typeof key === 'string' && key.length > MAX_KEY_LENGTH)
      return this.decode(caller, encoded, reader)
    // `clone: false` promises one object, from the first read on.
    if (!caller.clone) return this.#keepShared(caller, key, reader, encoded)
    const isText = encoded[0] === Mark.text && encoded.length >= MIN_TEXT_LENGTH
    if (!(isText || isJsonObject(encoded)) || !this.#deservesCopy(reader, old))
      return this.decode(caller, encoded, reader)

    const parsed = isText ? undefined : this.#parse(encoded, reader)
    const value = parsed ? fromTemplate(parsed) : caller.codec.decode(encoded)
    const template = isText ? undefined : (parsed ?? this.#templateOf(value as object))
    if (!isText && template === undefined) return value
    const copy = old ?? this.#newCopy(key)
    copy.fill(reader, template, value, undefined)
    this.#charge(copy, byteSize(encoded) + (template ? overheadOf(template) : 0))
    return value
  }

  clear(): void {
    for (const copy of this.#table.values()) this.#budget.drop(copy)
  }

  #keepShared(
    { codec }: Decoding,
    key: string | number,
    version: EntryVersion,
    encoded: string,
  ): unknown {
    // A user's serializer may read the cache, and so change `version` and the copies.
    const { hash, stripe, epoch, slot, deadline } = version
    const value = codec.decode(encoded)
    const old = this.find(key)
    if (old === undefined && !this.#budget.admits()) return value
    const copy = old ?? this.#newCopy(key)
    copy.fill({ hash, stripe, epoch, slot, deadline }, undefined, value, codec)
    this.#charge(copy, 3 * byteSize(encoded))
    return value
  }

  /** Drops `old` if it is not worth refilling. */
  #deservesCopy(version: EntryVersion, old: Copy | undefined): boolean {
    if (old === undefined) return isReadOften(version) && this.#budget.admits()
    if (paysForRefill(old)) return true
    this.#budget.drop(old)
    return false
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

  #newCopy(key: string | number): Copy {
    const copy = new Copy(this.#table, key)
    this.#table.set(key, copy)
    return copy
  }

  #charge(copy: Copy, valueBytes: number): void {
    this.#budget.charge(copy, COPY_BYTES + byteSize(copy.key) + valueBytes)
  }
}
