import { HEAP_SHARE, pending } from '../common/pending.js'

/** Ends the charge of a call that can never settle, because its layer has dropped it. */
const dropped = new FinalizationRegistry<() => void>((release) => release())

/**
 * The calls that have timed out, and that a layer still holds with their keys and values. They count against
 * the process's limit. A layer that holds too many is given no more, so that it cannot use up that limit
 * and stop the calls that do not need it.
 */
export class Overdue {
  #bytes = 0

  get isFull(): boolean {
    return this.#bytes > HEAP_SHARE / 8
  }

  add(call: Promise<unknown>, weight: number): void {
    // As with a `Charge`, one call leaves the others room.
    const bytes = Math.min(weight, HEAP_SHARE / 2)
    const release = (): void => {
      dropped.unregister(release)
      this.#count(-bytes)
    }
    this.#count(bytes)
    dropped.register(call, release, release)
    call.then(release, release)
  }

  #count(change: number): void {
    this.#bytes += change
    pending().charged += change
  }
}
