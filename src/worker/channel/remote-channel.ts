import { isDeepStrictEqual } from 'node:util'
import type { CacheError } from '../../common/errors.js'
import { isPresence } from '../../common/holds.js'
import type { StoreLocation } from '../../protocol/memory/layout.js'
import type { Notice, Override, Page } from '../../protocol/messages.js'
import {
  type ArgsOf,
  type Effect,
  isWrite,
  type Operation,
  OPERATIONS,
} from '../../protocol/operations.js'
import { type StampedSettings, unstamp } from '../../protocol/settings.js'
import type { Caller, MapResult } from '../caller.js'
import type { Link, LinkListener } from '../link/link.js'
import { Call, Request } from '../link/request.js'
import { NearReads } from '../near/near-reads.js'
import { Channel } from './channel.js'
import { paced } from './pace.js'
import { PendingWrites } from './pending-writes.js'
import { ReadReporter } from './read-reporter.js'

/** The channel to an owner in another process or thread. */
export class RemoteChannel extends Channel implements LinkListener {
  readonly direct = false
  /** The namespace's settings as the owner last sent them. They are passed on to the next owner. */
  settings: StampedSettings = {}

  readonly #link: Link
  readonly #handle: number
  readonly #pendingWrites = new PendingWrites()
  readonly #reporter = new ReadReporter(this)
  /** The ids of the cursors that are open in the owner. */
  readonly #cursors = new Set<unknown>()
  /** The presence holds that the owner has granted, by their ids. A successor is asked for them again. */
  readonly #presences = new Map<unknown, ArgsOf<'hold'>>()
  #near: NearReads | undefined
  /** Where the namespace's store is in the present owner's shared memory. */
  #location: StoreLocation | undefined
  #wasLost = false
  /** The arguments of the latest `declare`, until the owner has answered it. */
  #unconfirmed: ArgsOf<'declare'> | undefined
  /** The settings that were declared while the owner had no room for the namespace. */
  #refused: ArgsOf<'declare'> | undefined

  constructor(link: Link, namespace: string, onUnused: () => void) {
    super(namespace, onUnused)
    this.#link = link
    this.#handle = link.attach(this)
  }

  get connected(): boolean {
    return this.#link.connected
  }

  override get ownerIsPaused(): boolean {
    return this.#link.ownerIsPaused
  }

  get isListing(): boolean {
    return this.#cursors.size > 0
  }

  get countsUses(): boolean {
    return this.settings.policy?.[0] === 's3-fifo'
  }

  get backedUp(): boolean {
    return this.#link.backedUp
  }

  get memoryProblem(): string | undefined {
    return this.#link.attachment.reason
  }

  call<Op extends Operation, R>(
    caller: Caller,
    op: Op,
    args: ArgsOf<Op>,
    mapResult: MapResult<Op, R>,
    failsafe = caller.failsafe,
  ): Promise<R | undefined> {
    if (this.#refused) this.#declareAgain(this.#refused)
    const { effect } = OPERATIONS[op]
    this.fetches.before(effect, args[0])
    if (op === 'scan') mapResult = this.#trackCursor(args[0], mapResult)
    if (op === 'hold') mapResult = this.#trackPresence(args as ArgsOf<'hold'>, mapResult)
    const call = new Call(this.#handle, op, args, caller, mapResult, failsafe)
    // After a `configure`, declaring the unconfirmed settings again may change them, so it must be
    // sent.
    if (op === 'configure') this.#unconfirmed = undefined
    this.#send(call, effect)
    return call.promise
  }

  sendOneWay<Op extends Operation>(op: Op, args: ArgsOf<Op>): void {
    if (op === 'endScan') this.#cursors.delete(args[0])
    if (op === 'letGo') this.#presences.delete(args[0])
    if (!this.connected) return
    const request = new Request(this.#handle, op, args, 'one-way')
    const { effect } = OPERATIONS[op]
    if (effect === 'owner') this.#link.send(request)
    else this.#send(request, effect)
  }

  whenSent(): Promise<boolean> {
    return this.#link.whenSent()
  }

  nearReads(): NearReads {
    if (this.#near) return this.#near
    this.#near = new NearReads(this.#reporter, this.#pendingWrites)
    this.#link.attachment.want()
    this.memoryChanged()
    return this.#near
  }

  resolve<T>(result: T): Promise<T> {
    return paced(result)
  }

  declare(...args: ArgsOf<'declare'>): Promise<Override[]> {
    if (this.#refused) this.#declareAgain(this.#refused)
    const [settings, defaults] = args
    // Skip a repeat of the unconfirmed declaration. Otherwise a program that makes an instance per
    // request would pile up declarations while the owner is away.
    const repeats = isDeepStrictEqual(args, this.#unconfirmed)
    if (repeats) return Promise.resolve([])
    this.#unconfirmed = args
    const known = unstamp(this.settings)
    // A declaration that changes no setting counts as a read. As a pending write, it would send the
    // other instances' near reads to the owner.
    const effect = isDeepStrictEqual({ ...known, ...settings }, known) ? 'read' : 'write'
    return new Promise<Override[]>((resolve, reject) => {
      const request = new Request(this.#handle, 'declare', args, 'standing')
      request.answer = (overrides) => resolve(overrides as Override[])
      request.refuse = (error) => {
        if (error.code === 'ERR_CACHE_LIMIT') {
          const [earlier, earlierDefaults] = this.#refused ?? []
          this.#refused = [{ ...earlier, ...settings }, defaults ?? earlierDefaults]
          this.#unconfirmed = undefined
        }
        reject(error)
      }
      this.#send(request, effect)
    }).finally(() => {
      if (this.#unconfirmed === args) this.#unconfirmed = undefined
    })
  }

  warnOfFailure(error: CacheError, isHeard: boolean): void {
    this.#link.warnOfFailure(error, isHeard)
  }

  override receive(notice: Notice): void {
    if (notice[0] !== 'settings') return super.receive(notice)
    ;[, this.settings, this.#location] = notice
    this.memoryChanged()
  }

  memoryChanged(): void {
    // After a hand-over, the counts of the last near reads can still reach the successor.
    if (!this.#link.attachment.memory && this.connected) this.#reporter.flush()
    this.#near?.readFrom(this.#link.attachment.memory, this.#location)
  }

  restore(): void {
    if (this.topics.length > 0) this.sendOneWay('subscribe', [this.topics])
    for (const args of this.#presences.values()) this.sendOneWay('hold', args)
  }

  linkUp(): void {
    if (this.#wasLost) this.receive(['missed', undefined])
    for (const listener of [...this.listeners]) listener.connected()
  }

  linkDown(error: CacheError, hasMoved: boolean): void {
    this.#cursors.clear()
    if (!hasMoved) this.#presences.clear()
    this.#wasLost = true
    this.#location = undefined
    this.#reporter.reset()
    if (hasMoved) this.fetches.ownerMoved()
    else this.fetches.ownerLost(error)
    for (const listener of [...this.listeners]) listener.disconnected(error)
  }

  protected shut(): void {
    this.#reporter.flush()
    this.#reporter.reset()
    this.#near?.readFrom(undefined, undefined)
    this.#link.detach(this.#handle)
  }

  /**
   * The owner tries again to open a namespace at each request. Otherwise the namespace would open without
   * its bounds, its TTL or its listeners.
   */
  #declareAgain(args: ArgsOf<'declare'>): void {
    this.#refused = this.#unconfirmed = undefined
    // The user has been warned of the first refusal.
    this.declare(...args).catch(() => {})
    this.restore()
  }

  #trackCursor<Op extends Operation, R>(
    id: unknown,
    mapResult: MapResult<Op, R>,
  ): MapResult<Op, R> {
    this.#cursors.add(id)
    return (page, caller) => {
      if ((page as Page).done) this.#cursors.delete(id)
      return mapResult(page, caller)
    }
  }

  #trackPresence<Op extends Operation, R>(
    args: ArgsOf<'hold'>,
    mapResult: MapResult<Op, R>,
  ): MapResult<Op, R> {
    if (!isPresence(args[2], args[3])) return mapResult
    return (result, caller) => {
      this.#presences.set(args[0], args)
      return mapResult(result, caller)
    }
  }

  /** Keeps the request in order with the near reads before it and after it. */
  #send(request: Request, effect: Effect): void {
    this.#reporter.flush()
    if (isWrite(effect)) request.track(this.#pendingWrites, effect, request.args![0])
    this.#link.send(request)
  }
}
