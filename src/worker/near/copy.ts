import { type Codec, isJson, isPrimitive } from '../../protocol/codec.js'
import { byteSize, type Encoded } from '../../protocol/entry.js'
import type { Client } from '../client.js'
import type { Follower } from './follower.js'
import type { Reread } from './reread.js'
import { type Holder, type Shelf, shelve } from './shelf.js'
import { fromTemplate, type Template, Templater } from './template.js'

/** This object, and its places in a Map and a Set. */
const OVERHEAD = 256
/** A larger template is not kept for reuse: with the new text, it would take too much of the budget. */
const MAX_KEPT_BYTES = 16 * 1024

export const State = {
  /** Read since eviction last looked at it. A new copy is too, or every new one could be the next to go. */
  recent: 1,
  /** Read since this process last set the key. */
  wanted: 2,
  /** A hit has changed its size, and the budget does not know. */
  resized: 4,
  dropped: 8,
  /** Added for each hit that waits at the gate. */
  waiting: 16,
} as const

const templater = new Templater()

const isJsonObject = (encoded: Encoded | undefined): boolean =>
  typeof encoded === 'string' && isJson(encoded) && !isPrimitive(encoded)

/**
 * One key's near copy, or the place for one that is on its way. A hit costs what its misses of the
 * CPU's caches cost, so the fields that it reads come first, and none holds a fraction, which V8
 * would keep in an object of its own. A `#` method would put one more field in front.
 */
export class Copy implements Holder {
  /** The log that the copy depends on. Undefined while there is no value. */
  log: Follower | undefined
  /** A record of the log at which the value is known to have been current. */
  readAt = 0
  /** By this process's clock, and never later than the entry does. 0 is never. */
  expires = 0
  /** The value, until it has a template. Meanwhile the template is an older value's, kept for reuse. */
  #encoded: Encoded | undefined
  page: unknown[] | undefined
  at = 0
  /** The entry's place in the owner. */
  slot = 0
  /** Its latest place among the uses that have yet to be reported. */
  place = 0
  /** `State`s, in one word to keep a hit within two cache lines. */
  state = State.recent | State.wanted

  readonly hash: number
  /** Goes up with each write of the key by this process. A reply from before that must not fill it. */
  turn = 0
  /** What the budget has been charged. */
  charged = 0
  /** The count of barriers that had been raised when it was asked for. */
  barriers = 0
  reread: Reread | undefined
  shelf: Shelf | undefined
  readonly home: Map<string | number, Copy>
  readonly key: string | number

  #encodedBytes = 0
  #templateBytes = 0
  /** The one object for `clone: false`, and whose codec made it. */
  #shared: { codec: Codec; value: unknown } | undefined

  constructor(home: Map<string | number, Copy>, key: string | number, hash: number) {
    this.home = home
    this.key = key
    this.hash = hash
  }

  get size(): number {
    const texts = (this.#encoded === undefined ? 0 : 1) + (this.#shared ? 2 : 0)
    return OVERHEAD + byteSize(this.key) + texts * this.#encodedBytes + this.#templateBytes
  }

  get isAwaited(): boolean {
    return this.state >= State.waiting
  }

  is(state: number): boolean {
    return (this.state & state) !== 0
  }

  /** Clears the state, and returns whether it was set. */
  lose(state: number): boolean {
    const was = this.is(state)
    this.state &= ~state
    return was
  }

  markRead(): void {
    this.state |= State.recent | State.wanted
  }

  /** `decoded` saves a parse, if the caller has just made it and has not handed it out yet. */
  hold(encoded: Encoded | undefined, decoded?: unknown): void {
    this.#encoded = encoded
    this.#encodedBytes = encoded === undefined ? 0 : byteSize(encoded)
    this.#shared = undefined
    if (!isJsonObject(encoded)) this.take(undefined)
    else if (decoded !== undefined) this.learn(decoded)
    else if (this.#templateBytes > MAX_KEPT_BYTES) this.take(undefined)
  }

  /** A value that the caller may keep. */
  valueFor(client: Client): unknown {
    if (client.clone) return this.fresh(client.codec)
    if (this.#shared?.codec !== client.codec) {
      this.#shared = { codec: client.codec, value: this.fresh(client.codec) }
      this.state |= State.resized
    }
    return this.#shared.value
  }

  private fresh(codec: Codec): unknown {
    if (this.page !== undefined && this.#encoded === undefined)
      return fromTemplate(this.page, this.at)
    const value = codec.decode(this.#encoded)
    if (isJsonObject(this.#encoded)) this.learn(value)
    return value
  }

  private learn(decoded: unknown): void {
    this.take(templater.of(decoded as object))
  }

  private take(template: Template | undefined): void {
    if (template === undefined && this.shelf === undefined) return
    shelve(this, template)
    this.#templateBytes = template ? this.#encodedBytes + templater.overhead : 0
    if (template) this.#encoded = undefined
    this.state |= State.resized
  }
}
