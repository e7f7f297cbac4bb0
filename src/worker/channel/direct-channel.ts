import { Charge, Cost, pending } from '../../common/pending.js'
import { microtask } from '../../common/timers.js'
import type { DirectOwner, DirectSession } from '../../protocol/direct.js'
import { LAYOUT_VERSION, type StoreLocation } from '../../protocol/memory/layout.js'
import type { Notice, Override } from '../../protocol/messages.js'
import {
  type ArgsOf,
  FIRST_RELEASE_OPERATIONS,
  type Operation,
  OPERATION_NAMES,
  OPERATIONS,
  type ResultOf,
  tooNew,
} from '../../protocol/operations.js'
import { FrameType } from '../../protocol/wire/frames.js'
import type { Caller, MapResult } from '../caller.js'
import { dropPolicy } from '../link/no-policy.js'
import { weighArgs } from '../link/request.js'
import { NearReads } from '../near/near-reads.js'
import { Channel } from './channel.js'

/** The channel inside the owner's own process, where a request is a function call. */
export class DirectChannel extends Channel {
  readonly direct = true
  readonly connected = true
  readonly session: DirectSession
  readonly memoryProblem: string | undefined

  readonly #knownCodes: number
  /** Spares each call a lookup in the operation table when, as is usual, the owner knows them all. */
  readonly #isOwnerOlder: boolean
  readonly #near: NearReads | undefined
  #location: StoreLocation | undefined
  #notices: Notice[] = []
  #noticeBytes = 0

  constructor(owner: DirectOwner, namespace: string, onUnused: () => void) {
    super(namespace, onUnused)
    this.session = owner.openDirect(namespace, (notice) => this.#hear(notice))
    const { reads, operations = FIRST_RELEASE_OPERATIONS } = this.session
    this.#knownCodes = operations
    this.#isOwnerOlder = operations < OPERATION_NAMES.length
    if (reads?.layout !== LAYOUT_VERSION) {
      this.memoryProblem = 'another release of hivecache in this process is the owner'
      return
    }
    this.#near = new NearReads(reads)
    this.#near.readFrom(reads.memory, this.#location)
  }

  call<Op extends Operation, R>(
    caller: Caller,
    op: Op,
    args: ArgsOf<Op>,
    mapResult: MapResult<Op, R>,
  ): Promise<R> {
    try {
      const result = this.session.run(op, this.#isOwnerOlder ? this.#forOlder(op, args) : args)
      if (result instanceof Promise)
        return awaitAsPending(caller, result, mapResult, weighArgs(args))
      return Promise.resolve(mapResult(result, caller))
    } catch (error) {
      return Promise.reject(error)
    }
  }

  sendOneWay<Op extends Operation>(op: Op, args: ArgsOf<Op>): void {
    void this.session.run(op, args)
  }

  whenSent(): Promise<boolean> {
    return Promise.resolve(true)
  }

  async declare(...args: ArgsOf<'declare'>): Promise<Override[]> {
    return this.session.run('declare', this.#isOwnerOlder ? this.#forOlder('declare', args) : args)
  }

  nearReads(): NearReads | undefined {
    return this.#near
  }

  /**
   * Near reads are not paced here, because no other call in the owner's process waits for I/O either.
   */
  resolve<T>(result: T): Promise<T> {
    return Promise.resolve(result)
  }

  warnOfFailure(): void {}

  protected shut(): void {
    this.#near?.readFrom(undefined, undefined)
    this.session.close()
  }

  /** Returns the arguments as an owner of an older release takes them. Throws if it lacks the operation. */
  #forOlder<Op extends Operation>(op: Op, args: ArgsOf<Op>): ArgsOf<Op> {
    const { code } = OPERATIONS[op]
    if (code >= this.#knownCodes) throw tooNew(op, "this process's owner")
    if (this.#knownCodes > FIRST_RELEASE_OPERATIONS) return args
    return dropPolicy(FrameType.request + code, args) as ArgsOf<Op>
  }

  #hear(notice: Notice): void {
    if (notice[0] !== 'settings') return this.#defer(notice)
    this.#location = notice[2]
    this.#near?.readFrom(this.session.reads!.memory, this.#location)
  }

  /** Listeners may call the cache, so they must not run in the middle of an operation. */
  #defer(notice: Notice): void {
    const bytes = weighArgs(notice)
    this.#noticeBytes += bytes
    pending().charged += bytes
    if (this.#notices.push(notice) > 1) return
    microtask(() => {
      const notices = this.#notices
      this.#notices = []
      pending().charged -= this.#noticeBytes
      this.#noticeBytes = 0
      for (const each of notices) this.receive(each)
    })
  }
}

/** Counts long work as a pending call, so that `close` waits for it. */
async function awaitAsPending<Op extends Operation, R>(
  caller: Caller,
  work: Promise<ResultOf<Op>>,
  mapResult: MapResult<Op, R>,
  bytes: number,
): Promise<R> {
  const charge = new Charge(Cost.steps + bytes)
  caller.callStarted()
  try {
    return mapResult(await work, caller)
  } finally {
    charge.release()
    caller.callEnded()
  }
}
