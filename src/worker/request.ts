import { roughSize } from '../protocol/entry.js'
import type { CacheError } from '../protocol/errors.js'
import { FrameType } from '../protocol/frames.js'
import {
  type Effect,
  type Operation,
  OPERATION_NAMES,
  OPERATIONS,
  type ResultOf,
} from '../protocol/operations.js'
import type { Finish } from './channel.js'
import type { Client } from './client.js'
import type { PendingWrites } from './near/pending-writes.js'
import type { Failsafe } from './options.js'
import type { Tick } from './watchdog.js'

const FRAME_TYPES = new Map(
  OPERATION_NAMES.map((op) => [op, FrameType.request + OPERATIONS[op].code]),
)

/** The frames that are no operation. */
type Control = 'open' | 'release' | 'readPath'

/** What is not a call has no timeout and is not counted, so its weight must bound it. */
const UNCOUNTED_BYTES = 512

/**
 * - `call`: a user's. It times out, and is sent at most once.
 * - `notice`: has no result, and is dropped with the connection.
 * - `standing`: never times out, and is sent again until an owner answers.
 */
export type RequestKind = 'call' | 'notice' | 'standing'

/** A frame on its way to the owner. */
export class Request {
  readonly type: number
  /** Roughly the bytes that it holds on to until it is sent. */
  readonly weight: number
  /** 0 until it is sent, and for good if it wants no reply. */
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
    this.weight = (args ? weigh(args) : 0) + (kind === 'call' ? 0 : UNCOUNTED_BYTES)
  }

  /** A notice that near reads must not overtake needs a reply too, to tell when they may go on. */
  get wantsReply(): boolean {
    return this.kind !== 'notice' || this.#pendingWrites !== undefined
  }

  /** Counts it among the `pendingWrites` until it has `ended`. */
  track(pendingWrites: PendingWrites, effect: Effect, subject: unknown): void {
    this.#pendingWrites = pendingWrites
    this.#effect = effect
    this.#subject = subject
    pendingWrites.count(effect, subject, 1)
  }

  /** It can have no further effect: it was answered, was dropped unsent, or was lost with its owner. */
  ended(): void {
    this.#pendingWrites?.count(this.#effect, this.#subject, -1)
    this.#pendingWrites = undefined
  }

  /** For one that was sent and has timed out: all that must remain of it until its reply comes. */
  remnant(): Request {
    const remnant = new Request(this.handle, 'ping', undefined, 'notice')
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
  /** The watchdog's first after the call was queued. */
  since: Tick | undefined
  readonly #finish: Finish<Op, R>
  #resolve!: (value: R | undefined) => void
  #reject!: (error: unknown) => void

  constructor(
    handle: number,
    readonly op: Op,
    args: unknown[],
    readonly client: Client,
    finish: Finish<Op, R>,
    readonly failsafe: Failsafe,
  ) {
    super(handle, op, args, 'call')
    this.#finish = finish
    this.promise = new Promise((resolve, reject) => {
      this.#resolve = resolve
      this.#reject = reject
    })
    client.callStarted()
  }

  override answer(result: unknown): void {
    try {
      this.#resolve(this.#finish(result as ResultOf<Op>, this.client))
    } catch (error) {
      this.#reject(error)
    }
    this.client.callEnded()
  }

  override refuse(error: CacheError): void {
    if (error.code === 'ERR_CACHE_UNAVAILABLE') return this.fail(error)
    this.#reject(error)
    this.client.callEnded()
  }

  /** The owner did not answer. */
  fail(error: CacheError): void {
    this.client.reportFailure(error)
    if (this.failsafe === 'reject') this.#reject(error)
    else this.#resolve(undefined)
    this.client.callEnded()
  }
}

function weigh(items: unknown[]): number {
  let bytes = 0
  for (let i = 0; i < items.length; i++) {
    const item = items[i]
    bytes += Array.isArray(item) ? weigh(item) : roughSize(item)
  }
  return bytes
}
