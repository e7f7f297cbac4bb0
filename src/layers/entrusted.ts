import { setTimeout } from '../protocol/timers.js'
import type { LayerKey } from './driver.js'
import type { Tier } from './tier.js'

const CHECK_MS = 20

/**
 * Changed keys that were not dropped, because their writer is on this machine and updates its store
 * itself. That holds only if the store's term still lasts after the word of the change has come.
 * Otherwise: W sends k to Redis and is killed, the owner drops k, S fills it again with the old value,
 * and W's write lands. One question to the owner serves for all the keys of a few milliseconds.
 */
export class Entrusted {
  readonly #drop: (keys: LayerKey[]) => void
  readonly #byTerm = new Map<string, LayerKey[]>()
  #closed = false

  constructor(drop: (keys: LayerKey[]) => void) {
    this.#drop = drop
  }

  add(tier: Tier, term: string, keys: LayerKey[]): void {
    const waiting = this.#byTerm.get(term)
    if (waiting) return void waiting.push(...keys)
    this.#byTerm.set(term, [...keys])
    setTimeout(() => void this.#check(tier, term), CHECK_MS).unref()
  }

  close(): void {
    this.#closed = true
  }

  async #check(tier: Tier, term: string): Promise<void> {
    if (this.#closed) return
    const keys = this.#byTerm.get(term)!
    this.#byTerm.delete(term)
    const hold = await tier.call('write', () => tier.driver.hold([], 'watch', 0)).catch(() => {})
    if (hold?.term !== term) this.#drop(keys)
  }
}
