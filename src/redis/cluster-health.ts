/** Keeps a cooldown for each node of a Redis Cluster, so that a dead one delays no call for long. */
import { within } from '../common/timers.js'
import type { Limits } from '../layers/drivers/driver.js'
import { Timeouts } from '../layers/timeouts.js'
import type { RedisConnector } from './connectors.js'
import { verdictOn } from './replies.js'
import type { Caller } from './topologies/caller.js'
import { hashSlot, SLOTS } from './topologies/hash-slot.js'
import type { InSteps } from './topologies/topology.js'

/** These keys lie in different thirds of the slots, so that a living node is likely to be asked. */
const SPREAD_KEYS = ['a', 'b', 'c']

/**
 * What a command is for. A `write` must keep its place among the writes of its keys. A `guarded` write
 * need not, because it applies only while a lock is intact, and any later write breaks that lock.
 */
export type Kind = 'read' | 'lock' | 'guarded' | 'write'

type SlotRange = [first: number, last: number, primary: [host: string, port: number]]

export class ClusterHealth {
  readonly #connector: RedisConnector
  readonly #limits: Limits
  readonly #timeouts: Timeouts
  readonly #cooldowns = new Map<string | number, { until: number; error: unknown }>()
  /** The address of each slot's primary. It is read only after a failure. */
  readonly #primaries = new Array<string | undefined>(SLOTS)
  #mapping: Promise<unknown> | undefined

  constructor(connector: RedisConnector, limits: Limits) {
    this.#connector = connector
    this.#limits = limits
    this.#timeouts = new Timeouts(limits.timeout, () => false)
  }

  /**
   * Sends a command under the layer's timeout. During its node's cooldown, a read or a lock rejects at
   * once with the error that began the cooldown. Afterwards one command goes through as a probe.
   */
  send(
    name: string,
    args: string[],
    kind: Kind,
    caller: Caller,
    inSteps?: InSteps,
  ): Promise<unknown> {
    const { timeout } = this.#limits
    const maySkip = kind === 'read' || kind === 'lock'
    const cooldown = maySkip && this.#cooldowns.size > 0 && this.#cooldowns.get(this.#nodeOf(name))
    if (cooldown) {
      if (performance.now() < cooldown.until) return Promise.reject(cooldown.error)
      cooldown.until = performance.now() + timeout
    }
    return new Promise((resolve, reject) => {
      const fail = (cause: unknown): void => {
        const { action, blamesKeys } = verdictOn(cause)
        // Only a failed read starts a cooldown: a node that refuses writes may still serve hits.
        if (!blamesKeys && action !== 'load' && kind === 'read') this.#startCooldown(name, cause)
        reject(cause)
      }
      const waiter = this.#timeouts.add(() => fail(caller.reason()))
      this.#connector.send(name, args, caller, inSteps).then(
        (reply) => {
          if (!this.#timeouts.remove(waiter)) return
          if (cooldown) this.#cooldowns.delete(this.#nodeOf(name))
          resolve(reply)
        },
        (error: unknown) => this.#timeouts.remove(waiter) && fail(error),
      )
    })
  }

  /** A slot stands for its node until the map is known. */
  #nodeOf(name: string): string | number {
    const slot = hashSlot(name)
    return this.#primaries[slot] ?? slot
  }

  #startCooldown(name: string, error: unknown): void {
    const now = performance.now()
    const { timeout, cooldown } = this.#limits
    const state = { until: now + cooldown, error }
    const node = this.#nodeOf(name)
    this.#cooldowns.set(node, state)
    this.#mapping ??= within(timeout, this.#readMap(), { keepAlive: false }).finally(
      () => (this.#mapping = undefined),
    )
    void this.#mapping.then(() => {
      // The slot's old primary keeps no cooldown. If it still has slots, its next failure starts one.
      if (this.#cooldowns.get(node) !== state) return
      this.#cooldowns.delete(node)
      const current = this.#nodeOf(name)
      if (typeof node === 'number' || current === node) this.#cooldowns.set(current, state)
    })
  }

  async #readMap(): Promise<void> {
    try {
      const asking = SPREAD_KEYS.map((key) => this.#connector.send(key, ['CLUSTER', 'SLOTS']))
      for (const [first, last, [host, port]] of (await Promise.any(asking)) as SlotRange[])
        this.#primaries.fill(`${host}:${port}`, first, last + 1)
    } catch {
      // Without the map, each slot has a cooldown of its own.
    }
  }
}
