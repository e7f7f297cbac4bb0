/**
 * A pause is work of the cache's own that blocks the owner and cannot be sliced, such as loading a
 * module or a snapshot. The owner's servers announce it, so that no client takes it for silence.
 */

/** How long clients wait for a pause to end. The bound is for an owner that is stopped during one. */
export const MAX_PAUSE_MS = 60_000

/** Called with true before a pause, and with false after it. It must not throw. */
export type PauseListener = (isPaused: boolean) => void

interface Pauses {
  readonly listeners: Set<PauseListener>
  isPaused: boolean
}

/** The package's two builds share this, because either may block the owner that the other has made. */
const SHARED = Symbol.for('hivecache.pauses')

function pauses(): Pauses {
  const shared = globalThis as { [SHARED]?: Pauses }
  if (!shared[SHARED]) {
    Object.defineProperty(shared, SHARED, { value: { listeners: new Set(), isPaused: false } })
  }
  return shared[SHARED]!
}

/** Returns a function that removes the listener. */
export function onPause(listener: PauseListener): () => void {
  const { listeners } = pauses()
  listeners.add(listener)
  return () => void listeners.delete(listener)
}

export function inPause<T>(work: () => T): T {
  const state = pauses()
  if (state.isPaused) return work()
  state.isPaused = true
  try {
    for (const listener of state.listeners) listener(true)
    return work()
  } finally {
    state.isPaused = false
    for (const listener of state.listeners) listener(false)
  }
}
