import { type Codec, isJson, isPrimitive } from '../../protocol/codec.js'
import { byteSize, type Encoded } from '../../protocol/entry.js'
import type { Client } from '../client.js'
import type { Follower } from './follower.js'
import type { Reread } from './reread.js'
import { type Template, Templater } from './template.js'

/** This object, and its places in a Map and a Set. */
const OVERHEAD = 256

const templater = new Templater()

/**
 * One key's near copy, or the place for one that is on its way. A hit costs what its misses of the
 * CPU's caches cost, so the fields that it reads come first, and none holds a fraction, which V8
 * would keep in an object of its own.
 */
export class Copy {
  /** The log that the copy depends on. Undefined while there is no value. */
  log: Follower | undefined
  /** A record of the log at which the value is known to have been current. */
  readAt = 0
  readonly hash: number
  /** By this process's clock, and never later than the entry does. 0 is never. */
  expires = 0
  #template: Template | undefined
  /** The entry's place in the owner. */
  slot = 0
  /** Its latest place among the uses that have yet to be reported. */
  place = 0
  /** Hits that wait at the gate. */
  waiting = 0
  /** Read since eviction last looked at it. */
  recent = false
  /** Read since this process last set the key. */
  wanted = true
  /** A hit has made it larger than the budget knows. */
  grew = false
  /** Goes up with each write of the key by this process. A reply from before that must not fill it. */
  turn = 0
  /** What the budget has been charged. */
  charged = 0
  /** The count of barriers that had been raised when it was asked for. */
  barriers = 0
  reread: Reread | undefined

  #bytes = 0
  #encoded: Encoded | undefined
  /** The one object for `clone: false`, and whose codec made it. */
  #shared: { codec: Codec; value: unknown } | undefined

  constructor(
    readonly home: Map<string | number, Copy>,
    readonly key: string | number,
    hash: number,
  ) {
    this.hash = hash
  }

  get size(): number {
    return OVERHEAD + byteSize(this.key) + (this.#shared ? 3 : 1) * this.#bytes
  }

  /** `decoded` saves a parse, if the caller has just made it and has not handed it out yet. */
  hold(encoded: Encoded | undefined, decoded?: unknown): void {
    this.#encoded = encoded
    this.#bytes = encoded === undefined ? 0 : byteSize(encoded)
    this.#template = this.#shared = undefined
    if (decoded !== undefined) this.#learn(decoded)
  }

  /** A value that the caller may keep. */
  valueFor(client: Client): unknown {
    if (client.clone) return this.#fresh(client.codec)
    if (this.#shared?.codec !== client.codec) {
      this.#shared = { codec: client.codec, value: this.#fresh(client.codec) }
      this.grew = true
    }
    return this.#shared.value
  }

  #fresh(codec: Codec): unknown {
    const template = this.#template
    if (template !== undefined) return template[0](template)
    const value = codec.decode(this.#encoded)
    this.#learn(value)
    return value
  }

  #learn(decoded: unknown): void {
    const encoded = this.#encoded
    if (typeof encoded !== 'string' || !isJson(encoded) || isPrimitive(encoded)) return
    this.#template = templater.of(decoded as object)
    if (this.#template === undefined) return
    this.#encoded = undefined
    this.#bytes += templater.overhead
    this.grew = true
  }
}
