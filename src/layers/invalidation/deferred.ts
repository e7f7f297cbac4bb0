import { setTimeout } from '../../common/timers.js'
import type { LayerState } from '../layer-state.js'
import type { LayerKey } from '../options.js'

const CHECK_MS = 20

/**
 * Changed keys that were not dropped, because their writer is on this machine and updates its store
 * itself. That holds only if the store's generation still lasts after the word of the change has come.
 * Otherwise: W sends k to Redis and is killed, the owner drops k, S fills it again with the old value,
 * and W's write lands. One question to the owner serves for all the keys of a few milliseconds.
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
