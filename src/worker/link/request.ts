import type { CacheError } from '../../common/errors.js'
import { Cost } from '../../common/pending.js'
import type { Tick } from '../../common/watchdog.js'
import {
  type Effect,
  type Operation,
  OPERATION_NAMES,
  OPERATIONS,
  type ResultOf,
} from '../../protocol/operations.js'
import { FrameType } from '../../protocol/wire/frames.js'
import { type Caller, type Failsafe, type MapResult, running } from '../caller.js'
import type { PendingWrites } from '../channel/pending-writes.js'

const FRAME_TYPES = new Map(
  OPERATION_NAMES.map((op) => [op, FrameType.request + OPERATIONS[op].code]),
)

/** The frames that control the link, and are not in the operation table. */
type Control = 'open' | 'release' | 'readPath'

/**
 * Extra weight for a request that is not a call. Such a request has no timeout and does not count as
 * a pending call, so only its weight limits how many can queue.
 */
const UNCOUNTED_BYTES = 512

/**
 * - `call`: made for a user's call. It times out, and is sent at most once.
 * - `one-way`: has no result, and is dropped with the connection.
 * - `standing`: never times out, and is sent again until an owner answers.
 */
export type RequestKind = 'call' | 'one-way' | 'standing'

/** A frame on its way to the owner. */
export class Request {
  readonly type: number
  /** Roughly the bytes that the request keeps in memory until it is sent. */
  readonly weight: number
  /** The id is 0 until the request is sent, and stays 0 if it wants no reply. */
  id = 0

  #pendingWrites: PendingWrites | undefined
  #effect: Effect = 'owner'
  #subject: unknown

  constructor(
    readonly handle: number,
    op: Operation | Control,
    public args: unknown[] | undefined,
    readonly kind: RequestKind,
  ) {
    this.type = FRAME_TYPES.get(op as Operation) ?? FrameType[op as Control]
    this.weight = (args ? weighArgs(args) : 0) + (kind === 'call' ? 0 : UNCOUNTED_BYTES)
  }

  /** A one-way write needs a reply too, which tells when near reads of its keys may resume. */
  get wantsReply(): boolean {
    return this.kind !== 'one-way' || this.#pendingWrites !== undefined
  }

  /** Counts this request among the `pendingWrites` until `ended` is called. */
  track(pendingWrites: PendingWrites, effect: Effect, subject: unknown): void {
    this.#pendingWrites = pendingWrites
    this.#effect = effect
    this.#subject = subject
    pendingWrites.count(effect, subject, 1)
  }

  /**
   * Call this once the request can have no further effect: it was answered, was dropped unsent, or
   * was lost with its owner.
   */
  ended(): void {
    this.#pendingWrites?.count(this.#effect, this.#subject, -1)
    this.#pendingWrites = undefined
  }

  /**
   * Returns a small stand-in for a request that was sent and has timed out. The stand-in keeps the
   * id, and counts as the pending write until the late reply comes, since the owner may yet apply the
   * write.
   */
  remnant(): Request {
    const remnant = new Request(this.handle, 'ping', undefined, 'one-way')
    remnant.id = this.id
    if (this.#pendingWrites) remnant.track(this.#pendingWrites, this.#effect, this.#subject)
    this.ended()
    return remnant
  }

  answer?(result: unknown): void
  /** The owner answered with an error. */
  refuse?(error: CacheError): void
}

export class Call<Op extends Operation = Operation, R = unknown> extends Request {
  readonly promise: Promise<R | undefined>
  /** The watchdog's first tick after the call was queued. The timeout counts from that tick's time. */
  since: Tick | undefined
  /** The user's method. It is unknown for the later steps of a method that takes several. */
  readonly method = running.method
  readonly #mapResult: MapResult<Op, R>
  #resolve!: (value: R | undefined) => void
  #reject!: (error: unknown) => void

  constructor(
    handle: number,
    readonly op: Op,
    args: unknown[],
    readonly caller: Caller,
    mapResult: MapResult<Op, R>,
    readonly failsafe: Failsafe,
  ) {
    super(handle, op, args, 'call')
    this.#mapResult = mapResult
    this.promise = new Promise((resolve, reject) => {
      this.#resolve = resolve
      this.#reject = reject
    })
    caller.callStarted()
  }

  override answer(result: unknown): void {
    try {
      this.#resolve(this.#mapResult(result as ResultOf<Op>, this.caller))
    } catch (error) {
      this.#reject(error)
    }
    this.caller.callEnded()
  }

  override refuse(error: CacheError): void {
    if (error.code === 'ERR_CACHE_UNAVAILABLE') return this.fail(error)
    this.#reject(error)
    this.caller.callEnded()
  }

  /** The owner did not answer. */
  fail(error: CacheError): void {
    this.caller.reportFailure(error)
    if (this.failsafe === 'reject') this.#reject(error)
    else this.#resolve(undefined)
    this.caller.callEnded()
  }
}

/** Like `weigh`, but faster, because tags are the only large field that an argument can have. */
export function weighArgs(items: readonly unknown[]): number {
  let bytes = 0
  for (let i = 0; i < items.length; i++) {
    const item = items[i]
    bytes += Cost.item
    if (typeof item === 'string') bytes += item.length
    else if (typeof item === 'object' && item !== null) {
      const list = Array.isArray(item) ? item : (item as { tags?: string[] }).tags
      if (list) bytes += weighArgs(list)
    }
  }
  return bytes
}
