/** A read that goes down the layers, fills those above, and computes what none has. */
import { sleep } from '../protocol/timers.js'
import { allEnded } from './all-ended.js'
import { compute } from './compute.js'
import type { LayerKey } from './driver.js'
import type { Call, Computed, Stack } from './stack.js'
import type { Tier } from './tier.js'
import { type Entry, Transaction } from './transaction.js'

const FIRST_POLL_MS = 5
const MAX_POLL_MS = 200

/** The query that each key came from. */
export type Queries = Map<LayerKey, unknown>

/** `missed` is a layer that has just been asked. Resolves to the values that there are. */
export async function lookUp(
  stack: Stack,
  call: Call,
  queries: Queries,
  missed?: Tier,
): Promise<Map<LayerKey, unknown>> {
  const lookup = new Lookup(stack, call, queries)
  await lookup.run(missed)
  return lookup.values
}

class Lookup extends Transaction {
  readonly values = new Map<LayerKey, unknown>()

  readonly #queries: Queries
  /** Set for a lookup that another makes while it waits on a lock: the key's place is taken already. */
  readonly #isPoll: boolean
  /** For a poll: what its own compute came to, or that the lock is still another's. */
  #outcome: Computed | 'locked'

  constructor(stack: Stack, call: Call, queries: Queries, isPoll = false) {
    super(stack, call)
    this.#queries = queries
    this.#isPoll = isPoll
  }

  async run(missed?: Tier): Promise<void> {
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
  async #descend(missed: Tier | undefined): Promise<LayerKey[]> {
    const { tiers, readable, writable, arbiter, compute, hydrate } = this.call
    let missing = [...this.#queries.keys()]
    const mayFill = (tier: Tier): boolean =>
      tier.writable && (!!compute || (hydrate && tier.index < (readable.at(-1)?.index ?? 0)))
    // These cost nothing, so they also cover a set that lands while the layer itself is being read.
    const own = writable.filter(
      (tier) => tier.driver.scope === 'process' && tier.available && mayFill(tier),
    )
    if (own.length > 0) await Promise.all(own.map((tier) => this.hold(tier, missing, 'watch')))

    for (const tier of tiers) {
      if (tier !== missed && readable.includes(tier))
        missing = await this.#read(tier, missing, true)
      if (missing.length === 0) break
      if (tier.driver.scope === 'process' || !tier.available || !mayFill(tier)) continue
      await this.hold(tier, missing, compute && tier === arbiter ? 'lock' : 'watch')
    }
    return missing
  }

  /** Resolves to the keys that it does not have. */
  async #read(tier: Tier, keys: LayerKey[], counts: boolean): Promise<LayerKey[]> {
    if (keys.length === 0 || !tier.admits()) return keys
    const { writable, hydrate, ttl } = this.call
    const above = hydrate
      ? writable.filter((other) => other.index < tier.index && this.holdOn(other))
      : []
    const answers = await this.read(tier, keys, above.length > 0).catch((error: unknown) => {
      // Anything else is from the user's `isValue`.
      if (!(error instanceof Error && 'layer' in error)) throw error
    })
    if (!answers) {
      // It may have a value that a compute should not replace.
      this.letGoOf(tier)
      return keys
    }

    const limit = performance.now() + ttl
    const entries = answers.flatMap((found, i): Entry[] =>
      found
        ? [{ key: keys[i], value: found.value, deadline: Math.min(found.deadline, limit) }]
        : [],
    )
    tier.counts.hits += entries.length
    if (counts) tier.counts.misses += keys.length - entries.length
    for (const { key, value } of entries) this.values.set(key, value)
    await this.commit(entries, {
      tiers: above,
      conditions: ['if-held', 'if-held'],
      announce: false,
    })
    if (entries.length < this.#queries.size && entries.length > 0)
      this.release(entries.map(({ key }) => key))
    return keys.filter((_key, i) => !answers[i])
  }

  /** Since our miss, another compute may have stored its value and left. */
  async #readAgain(missing: LayerKey[]): Promise<void> {
    const { arbiter, readable } = this.call
    for (const tier of readable) {
      const hold = this.holdOn(tier)
      if (!hold || (tier !== arbiter && tier.driver.scope !== 'process')) continue
      const suspect = (key: LayerKey): boolean =>
        tier === arbiter ? hold.has(key) : hold.isIntact(key) === false
      await this.#read(
        tier,
        missing.filter((key) => !this.values.has(key) && suspect(key)),
        false,
      )
    }
  }

  async #obtain(key: LayerKey, readAgain: Promise<unknown>): Promise<void> {
    const { computing } = this.stack
    const locked = this.holdOn(this.call.arbiter)?.has(key)
    if (this.#isPoll) {
      this.#outcome = locked === false ? 'locked' : await this.#compute(key, readAgain)
      return
    }

    // If the lock is ours, any compute that is still running here has been overtaken by a write.
    const running = locked ? undefined : computing.get(key)
    if (running) {
      const computed = await running
      if (computed) this.values.set(key, computed.value)
      else this.values.set(key, (await lookUp(this.stack, this.call, this.#only(key))).get(key))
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
      this.stack.checkOpen()
      const poll = new Lookup(this.stack, this.call, this.#only(key), true)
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
      const entry = await compute(this.stack, this.call, key, this.#queries.get(key))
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
export async function has(stack: Stack, call: Call, keys: LayerKey[]): Promise<boolean[]> {
  const transaction = new Transaction(stack, call)
  const present = new Set<LayerKey>()
  for (const tier of call.readable) {
    const missing = keys.filter((key) => !present.has(key))
    if (missing.length === 0 || !tier.admits()) continue
    const { has } = tier.driver
    const asking: Promise<unknown[]> = has
      ? tier.call('read', () => has(missing, call.context))
      : transaction.read(tier, missing, false)
    const answers = await asking.catch(() => [])
    if (answers.length > 0) tier.recovered('read')
    answers.forEach((answer, i) => answer && present.add(missing[i]))
  }
  return keys.map((key) => present.has(key))
}
