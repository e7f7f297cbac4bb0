import type { CacheError } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import type { Change, Notice, Override, Topic } from '../../protocol/messages.js'
import type { ArgsOf, Operation } from '../../protocol/operations.js'
import type { Caller, Failsafe, MapResult } from '../caller.js'
import type { NearReads } from '../near/near-reads.js'
import { FetchRegistry } from './fetch-registry.js'

/** Hears what happens to a channel. */
export interface ChannelListener {
  /** The kinds of change that it wants. It may be told of others too. */
  topics: Topic[]
  changed(change: Change): void
  connected(): void
  disconnected(error: CacheError): void
}

/**
 * One process's way to one namespace of one owner. All instances of that namespace in the process
 * share it, which keeps their calls in one order. It refers only to those that listen for events,
 * so an instance that is dropped without `close()` can be collected.
 */
export abstract class Channel {
  readonly fetches = new FetchRegistry()
  /** For each key, what settles when this process's latest `update` of it has ended. */
  readonly updates = new Map<Key, Promise<void>>()

  protected readonly listeners = new Set<ChannelListener>()
  protected topics: Topic[] = []
  #users = 0
  #lastId = 0
  readonly #onUnused: () => void

  constructor(
    readonly namespace: string,
    onUnused: () => void,
  ) {
    this.#onUnused = onUnused
  }

  /** Whether the owner is this very process. */
  abstract readonly direct: boolean
  abstract readonly connected: boolean
  /** Why this process cannot read the owner's memory, if it cannot. */
  abstract readonly memoryProblem: string | undefined

  /** Resolves to undefined if the owner does not answer and `failsafe`, by default the client's, says so. */
  abstract call<Op extends Operation, R>(
    caller: Caller,
    op: Op,
    args: ArgsOf<Op>,
    mapResult: MapResult<Op, R>,
    failsafe?: Failsafe,
  ): Promise<R | undefined>

  /** A request that needs no answer, and that means nothing to another owner. */
  abstract sendOneWay<Op extends Operation>(op: Op, args: ArgsOf<Op>): void

  /** A constructor's settings. Unlike a call, they wait for the owner however long it takes. */
  abstract declare(...args: ArgsOf<'declare'>): Promise<Override[]>

  /** Gets the owner's memory for this process, if it can be had. */
  abstract nearReads(): NearReads | undefined

  /** The promise of a result that `nearReads` gave. */
  abstract resolve<T>(result: T): Promise<T>

  /** Throws if this process already has too much pending. */
  abstract checkRoom(): void

  protected abstract shut(): void

  receive(notice: Notice): void {
    if (notice[0] === 'lease') this.fetches.hear(notice[1], notice[2])
    else if (notice[0] !== 'settings')
      for (const listener of this.listeners) listener.changed(notice)
  }

  /** Call it again when the listener's topics change. */
  listen(listener: ChannelListener, wanted: boolean): void {
    if (wanted) this.listeners.add(listener)
    else if (!this.listeners.delete(listener)) return
    const topics = [...new Set([...this.listeners].flatMap((each) => each.topics))].sort()
    if (topics.join() !== this.topics.join()) this.sendOneWay('subscribe', [(this.topics = topics)])
  }

  /** A number by which the owner knows one fetch or hold of this channel. */
  newId(): number {
    return ++this.#lastId
  }

  retain(): void {
    this.#users++
  }

  release(): void {
    if (--this.#users > 0) return
    this.#onUnused()
    this.shut()
  }
}
