import { setTimeout } from '../../common/timers.js'
import type { LayerState } from '../layer-state.js'
import type { LayerKey } from '../options.js'

const CHECK_MS = 20

/**
 * Invalidations that were skipped because the writer is on this machine and updates the shared store
 * itself. Skipping is safe only if the store's generation is unchanged after the invalidation message
 * has arrived, so the keys are dropped if it has changed. Otherwise: W sends k to Redis and is killed,
 * the owner drops k, S fills k again with the old value, and W's write lands. One request to the owner
 * checks all the keys that arrive within `CHECK_MS`.
 */
export class DeferredInvalidations {
  readonly #drop: (keys: LayerKey[]) => void
  readonly #byGeneration = new Map<string, LayerKey[]>()
  #closed = false

  constructor(drop: (keys: LayerKey[]) => void) {
    this.#drop = drop
  }

  add(layer: LayerState, generation: string, keys: LayerKey[]): void {
    const waiting = this.#byGeneration.get(generation)
    if (waiting) return void waiting.push(...keys)
    this.#byGeneration.set(generation, [...keys])
    setTimeout(() => void this.#check(layer, generation), CHECK_MS).unref()
  }

  close(): void {
    this.#closed = true
  }

  async #check(layer: LayerState, generation: string): Promise<void> {
    if (this.#closed) return
    const keys = this.#byGeneration.get(generation)!
    this.#byGeneration.delete(generation)
    const hold = await layer.call('write', () => layer.driver.hold([], 'watch', 0)).catch(() => {})
    if (hold?.generation !== generation) this.#drop(keys)
  }
}
