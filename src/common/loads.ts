/**
 * Finds loaders that wait for themselves. Each running loader (or `compute`) is a `Load`, and each
 * cache call that it has pending is an edge in a wait-for graph. A call that would close a cycle is
 * refused, because it could only time out. The graph covers this process only.
 */
import { AsyncLocalStorage } from 'node:async_hooks'
import { CacheError, show } from './errors.js'
import type { Key } from './keys.js'

/** Gives the load that a call waits for at present. It changes when a lease or a lock changes hands. */
export type Awaited = () => Load | undefined

/**
 * Which cycles a call refuses to close. Nothing shows whether a loader awaits its call, and loaders that
 * warm each other's keys without awaiting work in release 0.1.0. So `fetch`, memoized functions and
 * `compute` refuse only a loader's own key.
 */
export type Refuses = 'own key' | 'any cycle'

const storage = new AsyncLocalStorage<Load>()
const running = new Set<Load>()

/** The load whose loader is making the present call, if any. */
export function currentLoad(): Load | undefined {
  const load = storage.getStore()
  return load && running.has(load) ? load : undefined
}

export class Load {
  readonly #key: Key
  readonly #waits = new Set<Awaited>()

  constructor(key: Key) {
    this.#key = key
  }

  run<T>(loader: () => T): T {
    running.add(this)
    return storage.run(this, loader)
  }

  end(): void {
    this.#waits.clear()
    // Before Node 24, an enabled AsyncLocalStorage slows every promise in the process.
    if (running.delete(this) && running.size === 0) storage.disable()
  }

  /**
   * Notes that this load waits for another, and returns a function that ends the wait. Throws if the
   * other load is this one or, unless `refuses` is `'own key'`, waits for it.
   */
  waitFor(awaited: Awaited, refuses: Refuses = 'any cycle'): () => void {
    const cycle = running.has(this) && this.#pathFrom(awaited(), new Set())
    if (cycle && (refuses === 'any cycle' || cycle.length === 1)) {
      const keys = [this.#key, ...cycle].map(show).join(' -> ')
      throw new CacheError(
        'ERR_CACHE_LOAD_CYCLE',
        `The loader of key ${show(this.#key)} waits for its own result (${keys}), so it could never end. ` +
          'Read the origin there, or give the inner call another key or namespace.',
      )
    }
    this.#waits.add(awaited)
    return () => void this.#waits.delete(awaited)
  }

  /** The keys on a chain of waits from `load` to this load, if there is such a chain. */
  #pathFrom(load: Load | undefined, seen: Set<Load>): Key[] | undefined {
    if (load === this) return [this.#key]
    if (!load || seen.has(load) || !running.has(load)) return undefined
    seen.add(load)
    for (const awaited of load.#waits) {
      const rest = this.#pathFrom(awaited(), seen)
      if (rest) return [load.#key, ...rest]
    }
    return undefined
  }
}
