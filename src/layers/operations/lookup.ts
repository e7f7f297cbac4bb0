/** A read that goes down the layers, fills those above, and computes what none has. */
import { allEnded } from '../../common/all-ended.js'
import { sleep } from '../../common/timers.js'
import type { CallPlan, Computed, LayerContext } from '../context.js'
import type { LayerState } from '../layer-state.js'
import type { LayerKey } from '../options.js'
import { compute } from './compute.js'
import { type Entry, LayerOperation } from './layer-operation.js'

const FIRST_POLL_MS = 5
const MAX_POLL_MS = 200

/** The query that each key came from. */
export type Queries = Map<LayerKey, unknown>

/** `missed` is a layer that has just been asked. Resolves to the values that there are. */
export async function lookUp(
  ctx: LayerContext,
  call: CallPlan,
  queries: Queries,
  missed?: LayerState,
): Promise<Map<LayerKey, unknown>> {
  const lookup = new Lookup(ctx, call, queries)
  await lookup.run(missed)
  return lookup.values
}

class Lookup extends LayerOperation {
  readonly values = new Map<LayerKey, unknown>()

  readonly #queries: Queries
  /** Set for a lookup that another makes while it waits on a lock: the key's place is taken already. */
  readonly #isPoll: boolean
  /** For a poll: what its own compute came to, or that the lock is still another's. */
  #outcome: Computed | 'locked'

  constructor(ctx: LayerContext, call: CallPlan, queries: Queries, isPoll = false) {
    super(ctx, call)
    this.#queries = queries
    this.#isPoll = isPoll
  }

  async run(missed?: LayerState): Promise<void> {
    try {
      const missing = await this.#descend(missed)
      if (!this.call.compute || missing.length === 0) return
      const again = this.#readAgain(missing)
      await allEnded(missing.map((key) => this.#obtain(key, again)))
    } finally {
      this.release()
    }
  }

  /** Resolves to the keys that no layer has. */
  async #descend(missed: LayerState | undefined): Promise<LayerKey[]> {
    const { layers, readable, writable, lockLayer, compute, hydrate } = this.call
    let missing = [...this.#queries.keys()]
    const mayFill = (layer: LayerState): boolean =>
      layer.writable && (!!compute || (hydrate && layer.index < (readable.at(-1)?.index ?? 0)))
    // These cost nothing, so they also cover a set that lands while the layer itself is being read.
    const own = writable.filter(
      (layer) => layer.driver.scope === 'process' && layer.available && mayFill(layer),
    )
    if (own.length > 0) await Promise.all(own.map((layer) => this.hold(layer, missing, 'watch')))

    for (const layer of layers) {
      if (layer !== missed && readable.includes(layer))
        missing = await this.#read(layer, missing, true)
      if (missing.length === 0) break
      if (layer.driver.scope === 'process' || !layer.available || !mayFill(layer)) continue
      await this.hold(layer, missing, compute && layer === lockLayer ? 'lock' : 'watch')
    }
    return missing
  }

  /** Resolves to the keys that it does not have. */
  async #read(layer: LayerState, keys: LayerKey[], counts: boolean): Promise<LayerKey[]> {
    if (keys.length === 0 || !layer.admits()) return keys
    const { writable, hydrate, ttl } = this.call
    const above = hydrate
      ? writable.filter((other) => other.index < layer.index && this.holdOn(other))
      : []
    const answers = await this.read(layer, keys, above.length > 0).catch((error: unknown) => {
      // Anything else is from the user's `isValue`.
      if (!(error instanceof Error && 'layer' in error)) throw error
    })
    if (!answers) {
      // It may have a value that a compute should not replace.
      this.letGoOf(layer)
      return keys
    }

    const limit = performance.now() + ttl
    const entries = answers.flatMap((found, i): Entry[] =>
      found
        ? [{ key: keys[i], value: found.value, deadline: Math.min(found.deadline, limit) }]
        : [],
    )
    layer.counts.hits += entries.length
    if (counts) layer.counts.misses += keys.length - entries.length
    for (const { key, value } of entries) this.values.set(key, value)
    await this.commit(entries, {
      layers: above,
      conditions: ['if-held', 'if-held'],
      announce: false,
    })
    if (entries.length < this.#queries.size && entries.length > 0)
      this.release(entries.map(({ key }) => key))
    return keys.filter((_key, i) => !answers[i])
  }

  /** Since our miss, another compute may have stored its value and left. */
  async #readAgain(missing: LayerKey[]): Promise<void> {
    const { lockLayer, readable } = this.call
    for (const layer of readable) {
      const hold = this.holdOn(layer)
      if (!hold || (layer !== lockLayer && layer.driver.scope !== 'process')) continue
      const suspect = (key: LayerKey): boolean =>
        layer === lockLayer ? hold.has(key) : hold.isIntact(key) === false
      await this.#read(
        layer,
        missing.filter((key) => !this.values.has(key) && suspect(key)),
        false,
      )
    }
  }

  async #obtain(key: LayerKey, readAgain: Promise<unknown>): Promise<void> {
    const { computing } = this.ctx
    const locked = this.holdOn(this.call.lockLayer)?.has(key)
    if (this.#isPoll) {
      this.#outcome = locked === false ? 'locked' : await this.#compute(key, readAgain)
      return
    }

    // If the lock is ours, any compute that is still running here has been overtaken by a write.
    const running = locked ? undefined : computing.get(key)
    if (running) {
      const computed = await running
      if (computed) this.values.set(key, computed.value)
      else this.values.set(key, (await lookUp(this.ctx, this.call, this.#only(key))).get(key))
      return
    }
    const own = locked === false ? this.#poll(key) : this.#compute(key, readAgain)
    const shared = own.finally(() => computing.get(key) === shared && computing.delete(key))
    computing.set(key, shared)
    await shared
  }

  async #poll(key: LayerKey): Promise<Computed> {
    for (let wait = FIRST_POLL_MS; ; wait = Math.min(wait * 1.5, MAX_POLL_MS)) {
      await sleep(wait)
      this.ctx.checkOpen()
      const poll = new Lookup(this.ctx, this.call, this.#only(key), true)
      await poll.run()
      if (poll.#outcome === 'locked') continue
      this.values.set(key, poll.values.get(key))
      return poll.#outcome
    }
  }

  /**
   * Waiters get the value itself only if no layer took it. Otherwise they look again, since one may
   * have come after a write that replaced it.
   */
  async #compute(key: LayerKey, readAgain: Promise<unknown>): Promise<Computed> {
    try {
      await readAgain
      if (this.values.has(key)) return undefined
      const entry = await compute(this.ctx, this.call, key, this.#queries.get(key))
      this.values.set(key, entry.value)
      if (entry.value === undefined) return entry
      const { lost, stored } = await this.commitComputed(entry, ['if-held', 'if-held'])
      return lost.has(key) || stored.has(key) ? undefined : entry
    } finally {
      // At once, or two batches that each wait on the other's failed key would wait for ever.
      if (this.#queries.size > 1) this.release([key])
    }
  }

  #only(key: LayerKey): Queries {
    return new Map([[key, this.#queries.get(key)]])
  }
}

/** Fills nothing and computes nothing. */
export async function has(ctx: LayerContext, call: CallPlan, keys: LayerKey[]): Promise<boolean[]> {
  const operation = new LayerOperation(ctx, call)
  const present = new Set<LayerKey>()
  for (const layer of call.readable) {
    const missing = keys.filter((key) => !present.has(key))
    if (missing.length === 0 || !layer.admits()) continue
    const { has } = layer.driver
    const asking: Promise<unknown[]> = has
      ? layer.call('read', () => has(missing, call.context))
      : operation.read(layer, missing, false)
    const answers = await asking.catch(() => [])
    if (answers.length > 0) layer.recovered('read')
    answers.forEach((answer, i) => answer && present.add(missing[i]))
  }
  return keys.map((key) => present.has(key))
}
