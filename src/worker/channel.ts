import type { CacheError } from '../protocol/errors.js'
import type { Notice, Override } from '../protocol/messages.js'
import type { ArgsOf, Operation, ResultOf } from '../protocol/operations.js'
import type { Settings } from '../protocol/settings.js'
import type { Client } from './client.js'
import type { NearCopies } from './near/near-copies.js'
import type { Failsafe } from './options.js'

/** Turns the owner's result into the caller's. One function serves all calls of a kind. */
export type Finish<Op extends Operation, R> = (result: ResultOf<Op>, client: Client) => R

/** Hears what happens to a channel. */
export interface Watcher {
  connected(): void
  disconnected(error: CacheError): void
}

/**
 * One process's way to one namespace of one owner. All instances of that namespace in the process
 * share it, which keeps their calls in one order. It refers only to those that listen for events,
 * so an instance that is dropped without `close()` can be collected.
 */
export abstract class Channel {
  readonly watchers = new Set<Watcher>()
  #users = 0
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
  abstract declare(settings: Partial<Settings>): Promise<Override[]>

  /** Undefined in the owner, which has the entries themselves. */
  abstract nearCopies(): NearCopies | undefined

  /** Throws if this process already has too much pending. */
  abstract checkRoom(): void

  abstract receive(notice: Notice): void

  protected abstract shut(): void

  retain(): void {
    this.#users++
  }

  release(): void {
    if (--this.#users > 0) return
    this.#onUnused()
    this.shut()
  }
}
