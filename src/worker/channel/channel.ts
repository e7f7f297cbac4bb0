import type { CacheError } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import type { Change, Notice, Override, Topic } from '../../protocol/messages.js'
import type { ArgsOf, Operation } from '../../protocol/operations.js'
import type { Caller, Failsafe, MapResult } from '../caller.js'
import type { NearReads } from '../near/near-reads.js'
import { FetchRegistry } from './fetch-registry.js'

/** Receives a channel's changes and connection events. */
export interface ChannelListener {
  /** The kinds of change that this listener wants. It may be told of others too. */
  topics: Topic[]
  changed(change: Change): void
  connected(): void
  disconnected(error: CacheError): void
}

/**
 * The client's end of one namespace of one owner. All instances of that namespace in the process
 * share the channel, which keeps their calls in one order. The channel refers only to the instances
 * that listen for events, so any other instance that is dropped without `close()` can be collected.
 */
export abstract class Channel {
  readonly fetches = new FetchRegistry()
  /** For each key, a promise that resolves when this process's next `update` of the key may start. */
  readonly updates = new Map<Key, Promise<void>>()
  /** The count of listings under way, apart from iterators, which may have been abandoned. */
  listings = 0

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

  /** Whether the owner has said that it cannot answer yet, as during a hand-over. */
  get ownerIsPaused(): boolean {
    return false
  }

  /**
   * Sends a request. If the owner does not answer, the call resolves to undefined or rejects, as
   * `failsafe` says. `failsafe` defaults to the caller's.
   */
  abstract call<Op extends Operation, R>(
    caller: Caller,
    op: Op,
    args: ArgsOf<Op>,
    mapResult: MapResult<Op, R>,
    failsafe?: Failsafe,
  ): Promise<R | undefined>

  /**
   * Sends a request that needs no answer. It is meant for the present owner only, so it is dropped if
   * there is no connection.
   */
  abstract sendOneWay<Op extends Operation>(op: Op, args: ArgsOf<Op>): void

  /**
   * Resolves within a turn of the event loop, to true if the owner is then sure to get the requests
   * made so far, even if this process is killed.
   */
  abstract whenSent(): Promise<boolean>

  /** Sends a constructor's settings. Unlike a call, this waits for the owner however long it takes. */
  abstract declare(...args: ArgsOf<'declare'>): Promise<Override[]>

  /** Returns the namespace's near reads, and starts to map the owner's memory if that is possible. */
  abstract nearReads(): NearReads | undefined

  /** Wraps a near read's result in a promise, which may wait for the next turn: see pace.ts. */
  abstract resolve<T>(result: T): Promise<T>

  /** Warns of an unanswered call, unless that would tell the user nothing new. */
  abstract warnOfFailure(error: CacheError, isHeard: boolean): void

  protected abstract shut(): void

  receive(notice: Notice): void {
    if (notice[0] === 'lease') this.fetches.hear(notice[1], notice[2])
    else if (notice[0] !== 'settings')
      for (const listener of this.listeners) listener.changed(notice)
  }

  /** Adds or removes a listener, as `wanted` says. Call it again when the listener's topics change. */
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
