/**
 * One namespace's near copies in this process, and the decoding of its values. A copy saves only the
 * decoding, and costs heap and garbage collection. So a version of an entry gets a copy only when it
 * is read a second time.
 */
import { isJson, isPrimitive, Mark } from '../../protocol/values/codec.js'
import { byteSize, type Encoded } from '../../protocol/values/entry.js'
import type { EntryVersion } from '../memory/store-reader.js'
import { Budget, type NearOptions, processBudget } from './budget.js'
import { Copy, type Decoding } from './copy.js'
import { ShapeParser } from './shape-parser.js'
import { fromTemplate, overheadOf, templateOf } from './template.js'

/** The estimated bytes of a `Copy` object, with its places in a table and in a budget. */
const COPY_BYTES = 192
/** V8 hashes a very long string by its length alone, so in a Map all such keys of one length would collide. */
const MAX_KEY_LENGTH = 2048
/** A shorter string gets no near copy, because reading it from shared memory is just as fast. */
const MIN_TEXT_LENGTH = 256
/** The parser learns from one in this many of the values that it could not parse. */
const LEARNING_PERIOD = 16
const SIGHTING_PLACES = 1 << 14

/**
 * Detects second reads, for all namespaces. It maps the low bits of a key's hash to a fingerprint of
 * the version that was last read without a copy. A key that is rarely read loses its place to another
 * key before it is read again.
 */
let sightings: Int32Array | undefined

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
  decode({ codec }: Decoding, encoded: Encoded): unknown {
    if (typeof encoded === 'number' || !isJsonObject(encoded)) return codec.decode(encoded)
    const parsed = this.#parser.parse(encoded)
    if (parsed !== undefined) return fromTemplate(parsed)
    const value = codec.decode(encoded) as object
    if (++this.#unparsed % LEARNING_PERIOD === 0) this.#templateOf(value)
    return value
  }

  /**
   * Decodes a value that has just been read, and keeps a near copy if one is likely to be used. `old`
   * is the key's existing copy, which could not serve this read.
   */
  decodeAndKeep(
    caller: Decoding,
    key: string | number,
    version: EntryVersion,
    encoded: Encoded,
    old: Copy | undefined,
  ): unknown {
    if (typeof encoded === 'number') return encoded
    if (typeof key === 'string' && key.length > MAX_KEY_LENGTH) return this.decode(caller, encoded)
    // `clone: false` promises one object, from the first read on.
    if (!caller.clone) return this.#keepShared(caller, key, version, encoded)
    const isText = encoded[0] === Mark.text && encoded.length >= MIN_TEXT_LENGTH
    if (!(isText || isJsonObject(encoded)) || !this.#deservesCopy(version, old))
      return this.decode(caller, encoded)

    const parsed = isText ? undefined : this.#parser.parse(encoded)
    const value = parsed ? fromTemplate(parsed) : caller.codec.decode(encoded)
    const template = isText ? undefined : (parsed ?? this.#templateOf(value as object))
    if (!isText && template === undefined) return value
    const copy = old ?? this.#newCopy(key)
    copy.fill(version, template, value, undefined)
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

  #deservesCopy({ hash, stripe }: EntryVersion, old: Copy | undefined): boolean {
    // A key whose last copy served a read is likely to be read again.
    if (old !== undefined && old.hits > 0) return true
    sightings ??= new Int32Array(SIGHTING_PLACES)
    const isAgain = sightings[hash & (SIGHTING_PLACES - 1)] === (hash ^ stripe)
    sightings[hash & (SIGHTING_PLACES - 1)] = hash ^ stripe
    return isAgain && (old !== undefined || this.#budget.admits())
  }

  #templateOf(value: object): ReturnType<typeof templateOf> {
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
