import { type Codec, isJson, isPrimitive } from '../../protocol/codec.js'
import { byteSize, type Encoded } from '../../protocol/entry.js'
import type { Client } from '../client.js'
import type { Follower } from './follower.js'
import { Template } from './template.js'

/** This object, and its places in a Map and a Set. */
const OVERHEAD = 256

/** One key's near copy, or the place for one that is on its way. */
export class Copy {
  /** The log that the copy depends on. Undefined while there is no value. */
  log: Follower | undefined
  /** The log's head when the owner read the value. */
  readAt = 0
  /** By this process's clock, and never later than the entry does. */
  expires = Infinity
  /** Goes up with each write of the key by this process. A reply from before that must not fill it. */
  turn = 0
  /** Read since eviction last looked at it. */
  recent = false
  /** Read since this process last set the key. */
  wanted = true
  /** Hits that wait at the gate. */
  waiting = 0
  /** Its latest place among the uses that have yet to be reported. */
  place = -1
  /** What the budget has been charged. */
  charged = 0
  /** A hit has made it larger than that. */
  grew = false

  #bytes = 0
  #hits = 0
  #encoded: Encoded | undefined
  #template: Template | undefined
  /** The one object for `clone: false`, and whose codec made it. */
  #shared: { codec: Codec; value: unknown } | undefined

  constructor(
    readonly home: Map<string | number, Copy>,
    readonly key: string | number,
    readonly hash: number,
  ) {}

  get size(): number {
    const decoded = (this.#template?.overhead ?? 0) + (this.#shared ? 2 * this.#bytes : 0)
    return OVERHEAD + byteSize(this.key) + this.#bytes + decoded
  }

  hold(encoded: Encoded | undefined): void {
    this.#encoded = encoded
    this.#bytes = encoded === undefined ? 0 : byteSize(encoded)
    this.#hits = 0
    this.#template = this.#shared = undefined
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
    if (this.#template !== undefined) return this.#template.copy()
    const encoded = this.#encoded
    const value = codec.decode(encoded)
    if (typeof encoded !== 'string' || !isJson(encoded) || isPrimitive(encoded)) return value
    // Building a template costs about as much as a parse, so it waits for a second hit.
    if (this.#hits++ === 0) return value
    this.#template = new Template(value as object)
    this.#encoded = undefined
    this.grew = true
    return this.#template.copy()
  }
}
