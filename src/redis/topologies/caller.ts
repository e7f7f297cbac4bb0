type Drop = (error: Error) => void

/** The waiters for each event that commands wait for. A promise's own reactions cannot be taken back. */
const waiters = new WeakMap<Promise<unknown>, Set<(error?: unknown) => void>>()

/**
 * Whoever waits for some commands. Once the caller has left, those that are still unsent are dropped,
 * so that no queue holds more than the callers have pending.
 */
export class Caller {
  #error: Error | undefined
  #drops: Drop[] | undefined
  #hasLeft = false

  /** `reason` makes the error with which the dropped commands reject. */
  constructor(readonly reason: () => Error) {}

  leave(): void {
    this.#hasLeft = true
    if (this.#drops) for (const drop of this.#drops.splice(0)) drop((this.#error ??= this.reason()))
  }

  throwIfLeft(): void {
    if (this.#hasLeft) throw (this.#error ??= this.reason())
  }

  onLeave(drop: Drop): void {
    ;(this.#drops ??= []).push(drop)
  }
}

/** Waits for the event, or rejects when the caller leaves. Waiters go on in the order in which they came. */
export function waitFor(event: Promise<unknown>, caller: Caller | undefined): Promise<void> {
  return new Promise((resolve, reject) => {
    const waiting = waiters.get(event) ?? new Set()
    if (!waiters.has(event)) {
      waiters.set(event, waiting)
      wakeAfter(event, waiting)
    }
    caller?.throwIfLeft()
    const wake = (error?: unknown): void => {
      waiting.delete(wake)
      if (error) reject(error)
      else resolve()
    }
    waiting.add(wake)
    caller?.onLeave(wake)
  })
}

function wakeAfter(event: Promise<unknown>, waiting: Set<(error?: unknown) => void>): void {
  const wakeAll = (error?: unknown): void => {
    waiters.delete(event)
    for (const wake of waiting) wake(error)
  }
  event.then(() => wakeAll(), wakeAll)
}
