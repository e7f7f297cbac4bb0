import type { Key } from '../protocol/entry.js'
import type { CacheError } from '../protocol/errors.js'
import type { Change, Notice, Override, Topic } from '../protocol/messages.js'
import type { ArgsOf, Operation, ResultOf } from '../protocol/operations.js'
import type { Client } from './client.js'
import { Flights } from './fetch/flights.js'
import type { NearReads } from './near/near-reads.js'
import type { Failsafe } from './options.js'

/** Turns the owner's result into the caller's. One function serves all calls of a kind. */
export type Finish<Op extends Operation, R> = (result: ResultOf<Op>, client: Client) => R

/** Hears what happens to a channel. */
export interface Watcher {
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
  readonly flights = new Flights()
  /** For each key, what settles when this process's latest `update` of it has ended. */
  readonly updates = new Map<Key, Promise<void>>()

  protected readonly watchers = new Set<Watcher>()
  protected topics: Topic[] = []
  #users = 0
  #lastTicket = 0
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
    client: Client,
    op: Op,
    args: ArgsOf<Op>,
    finish: Finish<Op, R>,
    failsafe?: Failsafe,
  ): Promise<R | undefined>

  /** A request that needs no answer, and that means nothing to another owner. */
  abstract tell<Op extends Operation>(op: Op, args: ArgsOf<Op>): void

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
    if (notice[0] === 'lease') this.flights.hear(notice[1], notice[2])
    else if (notice[0] !== 'settings') for (const watcher of this.watchers) watcher.changed(notice)
  }

  /** Call it again when the watcher's topics change. */
  watch(watcher: Watcher, wanted: boolean): void {
    if (wanted) this.watchers.add(watcher)
    else if (!this.watchers.delete(watcher)) return
    const topics = [...new Set([...this.watchers].flatMap((each) => each.topics))].sort()
    if (topics.join() !== this.topics.join()) this.tell('subscribe', [(this.topics = topics)])
  }

  /** A number by which the owner knows one fetch or hold of this channel. */
  newTicket(): number {
    return ++this.#lastTicket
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
