/** A read that tries each layer in order, fills the faster ones, and computes what no layer has. */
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

/**
 * Resolves to the values that were found or computed. `missed` is a layer that the caller has just read
 * without a hit, so the search skips it.
 */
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
  /**
   * True for a poll: a lookup that another lookup repeats while it waits for a lock. The waiting lookup
   * has already entered the key in `ctx.computing`.
   */
  readonly #isPoll: boolean
  /** A poll's result: that of its own compute, or 'locked' if another caller still has the lock. */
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
    // In-process holds cost nothing, so take them before any read. They then also detect a set that
    // lands while their own layer is being read.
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

  /** Reads one layer, and fills the faster ones. Resolves to the keys that the layer lacks. */
  async #read(layer: LayerState, keys: LayerKey[], counts: boolean): Promise<LayerKey[]> {
    if (keys.length === 0 || !layer.admits()) return keys
    const { writable, hydrate, ttl } = this.call
    const above = hydrate
      ? writable.filter((other) => other.index < layer.index && this.holdOn(other))
      : []
    const answers = await this.read(layer, keys, above.length > 0).catch((error: unknown) => {
      // A layer's failure has already been reported. Any other error is from the user's `isValue`.
      if (!(error instanceof Error && 'layer' in error)) throw error
    })
    if (!answers) {
      // The layer may have a value that a compute should not replace, so release the hold on it.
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

  /**
   * Reads the missing keys again before computing them. Between the miss and the hold, another compute
   * may have stored its value and released its lock.
   */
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

    // If this lookup got the lock, a write has overtaken any compute still running in this process.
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
   * Computes and stores one key. Waiters get the value directly only if no layer stored it and no write
   * overtook it. Otherwise they read the layers again, because a waiter may have arrived after a write
   * that replaced the value.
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
      // Release this key now, not at the end of the batch. Otherwise two batches that each wait for a
      // key that the other failed to compute would deadlock.
      if (this.#queries.size > 1) this.release([key])
    }
  }

  #only(key: LayerKey): Queries {
    return new Map([[key, this.#queries.get(key)]])
  }
}

/** Whether any layer has each key. It fills no layer and computes nothing. */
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
