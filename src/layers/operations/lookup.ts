/** A read that tries each layer in order, fills the faster ones, and computes what no layer has. */
import { allEnded } from '../../common/all-ended.js'
import { sleep } from '../../common/timers.js'
import type { CallPlan, Computed, LayerContext } from '../context.js'
import type { LayerState } from '../layer-state.js'
import type { LayerKey } from '../options.js'
import { awaitCompute, compute } from './compute.js'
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
  /** The count of computes that had begun when the user's call did. */
  #began = this.ctx.computes
  /** True if an earlier lookup of the same call has waited for a compute in vain. */
  #isRepeat = false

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
    let unread = 0
    const onUnread = (key: LayerKey): void => {
      unread++
      this.holdOn(layer)?.release([key])
    }
    const answers = await this.read(layer, keys, above.length > 0, onUnread).catch(
      (error: unknown) => {
        // A layer's failure has already been reported. Any other error is from the user's `isValue`.
        if (!(error instanceof Error && 'layer' in error)) throw error
      },
    )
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
    if (counts) layer.counts.misses += keys.length - entries.length - unread
    for (const { key, value } of entries) this.values.set(key, value)
    await this.commitFound(entries, {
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
    const locked = this.holdOn(this.call.lockLayer, key)?.has(key)
    if (this.#isPoll) {
      this.#outcome = locked === false ? 'locked' : await this.#compute(key, readAgain)
      return
    }

    // If this lookup got the lock, a write has overtaken any compute still running in this process.
    const running = locked ? undefined : computing.get(key)
    if (running) return this.#join(key, running)
    const own =
      locked === false
        ? awaitCompute(this.ctx, this.call, key, () => this.#poll(key))
        : this.#compute(key, readAgain)
    const shared = own.finally(() => computing.get(key) === shared && computing.delete(key))
    computing.set(key, shared)
    const failure = (await shared)?.failure
    if (failure) throw failure.error
  }

  /**
   * A repeat takes the result of any compute that began after the call did, overtaken or not. Otherwise
   * a key that is written constantly would answer only one waiter for each compute.
   */
  #mayTake({ takers, ordinal }: NonNullable<Computed>): boolean {
    return takers === 'all' || (ordinal >= this.#began && (takers === 'earlier' || this.#isRepeat))
  }

  #takers(key: LayerKey, mustReadAgain: boolean): NonNullable<Computed>['takers'] {
    const { lockLayer } = this.call
    if (mustReadAgain) return 'none'
    return !lockLayer || (lockLayer.available && this.holdOn(lockLayer, key)) ? 'all' : 'earlier'
  }

  /** Waits for a compute in this process, and reads the layers again unless it may take the result. */
  async #join(key: LayerKey, running: Promise<Computed>): Promise<void> {
    const { ctx, call } = this
    const computed = await awaitCompute(ctx, call, key, () => running)
    if (computed && this.#mayTake(computed)) {
      if (computed.failure) throw computed.failure.error
      this.values.set(key, computed.value)
      return
    }
    const repeat = new Lookup(ctx, call, this.#only(key))
    repeat.#began = this.#began
    repeat.#isRepeat = true
    await repeat.run()
    this.values.set(key, repeat.values.get(key))
  }

  async #poll(key: LayerKey): Promise<Computed> {
    const giveUpAt = performance.now() + 2 * this.ctx.computeTimeout
    for (let wait = FIRST_POLL_MS; ; wait = Math.min(wait * 1.5, MAX_POLL_MS)) {
      await sleep(wait)
      this.ctx.checkOpen()
      if (performance.now() > giveUpAt) {
        // Others have won every race for the lock. Without it, the result cannot be stored.
        const ordinal = this.ctx.computes
        const { value } = await compute(this.ctx, this.call, key, this.#queries.get(key))
        this.values.set(key, value)
        return { value, ordinal, takers: 'earlier' }
      }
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
      const ordinal = this.ctx.computes
      let entry: Entry
      try {
        entry = await compute(this.ctx, this.call, key, this.#queries.get(key))
      } catch (error) {
        return {
          value: undefined,
          failure: { error },
          ordinal,
          takers: this.#takers(key, await this.isOvertaken(key)),
        }
      }
      const { value } = entry
      this.values.set(key, value)
      if (value === undefined)
        return { value, ordinal, takers: this.#takers(key, await this.isOvertaken(key)) }
      const { lost, stored } = await this.commitComputed(entry, ['if-held', 'if-held'])
      return { value, ordinal, takers: this.#takers(key, lost.has(key) || stored.has(key)) }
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
      : operation.read(layer, missing, false, () => {})
    const answers = await asking.catch(() => [])
    if (answers.length > 0) layer.recovered('read')
    answers.forEach((answer, i) => answer && present.add(missing[i]))
  }
  return keys.map((key) => present.has(key))
}
