import type { ReadRules } from '../../protocol/messages.js'
import type { ArgsOf } from '../../protocol/operations.js'
import type { Client } from '../client.js'

/**
 * A read of a key that another process has changed. On a hot key many callers find that out in one
 * turn of the event loop. Until the request has left they can share it, since its answer is then
 * read after each of them began.
 */
export class Reread {
  /** The request's own. Its count tells the owner how many reads to put in its stats. */
  readonly args: ArgsOf<'getAndCopy'>
  promise!: Promise<unknown>

  readonly #client: Client
  readonly #moment: number
  readonly #values: unknown[] = []

  /** `moment` changes when the request may have left, and with any write that could concern the key. */
  constructor(client: Client, key: string | number, rules: ReadRules | undefined, moment: number) {
    this.args = [key, rules, 1]
    this.#client = client
    this.#moment = moment
  }

  /** Undefined if this read cannot share it. */
  join(client: Client, rules: ReadRules | undefined, moment: number): Promise<unknown> | undefined {
    if (moment !== this.#moment || client !== this.#client || rules !== this.args[1])
      return undefined
    this.args[2]++
    return this.promise.then(() => this.#values.pop())
  }

  /** Makes a value for each that has joined. */
  answer(make: () => unknown): void {
    for (let i = 1; i < this.args[2]; i++) this.#values.push(make())
  }
}
