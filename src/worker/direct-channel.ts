import type { DirectOwner, DirectSession } from '../protocol/direct.js'
import type { Notice, Override } from '../protocol/messages.js'
import type { ArgsOf, Operation } from '../protocol/operations.js'
import { microtask } from '../protocol/timers.js'
import { Channel, type Finish } from './channel.js'
import type { Client } from './client.js'

/** The channel inside the owner's own process, where a request is a function call. */
export class DirectChannel extends Channel {
  readonly direct = true
  readonly connected = true
  readonly session: DirectSession

  #notices: Notice[] = []

  constructor(owner: DirectOwner, namespace: string, onUnused: () => void) {
    super(namespace, onUnused)
    this.session = owner.openDirect(namespace, (notice) => this.#defer(notice))
  }

  call<Op extends Operation, R>(
    client: Client,
    op: Op,
    args: ArgsOf<Op>,
    finish: Finish<Op, R>,
  ): Promise<R> {
    try {
      const result = this.session.run(op, args)
      if (result instanceof Promise) return result.then((late) => finish(late, client))
      return Promise.resolve(finish(result, client))
    } catch (error) {
      return Promise.reject(error)
    }
  }

  tell<Op extends Operation>(op: Op, args: ArgsOf<Op>): void {
    void this.session.run(op, args)
  }

  async declare(...args: ArgsOf<'declare'>): Promise<Override[]> {
    return this.session.run('declare', args)
  }

  nearCopies(): undefined {}

  checkRoom(): void {}

  protected shut(): void {
    this.session.close()
  }

  /** Listeners may call the cache, so they must not run in the middle of an operation. */
  #defer(notice: Notice): void {
    if (notice[0] === 'settings' || this.#notices.push(notice) > 1) return
    microtask(() => {
      const notices = this.#notices
      this.#notices = []
      for (const each of notices) this.receive(each)
    })
  }
}
