/** Drops the copies in the layers above Redis when another process changes their source. */
import { digest } from '../protocol/digest.js'
import { hasPrefix } from '../protocol/entry.js'
import { HELD_TAG } from '../protocol/holds.js'
import { MAX_TIMER } from '../protocol/limits.js'
import { invalidOption } from '../protocol/rules.js'
import { clearTimeout, setTimeout } from '../protocol/timers.js'
import type { Hold, LayerKey, Listener, Step } from './driver.js'
import { Entrusted } from './entrusted.js'
import type { Stack } from './stack.js'
import type { Tier } from './tier.js'

const RETRY_MS = 250

/** Each layer that tells of changes, with the layers above it. Throws if one of those could not drop a copy. */
export function sourcesOfChanges(tiers: Tier[]): Array<[source: Tier, above: Tier[]]> {
  return tiers.flatMap((source): Array<[Tier, Tier[]]> => {
    const above = tiers
      .slice(0, source.index)
      .filter((tier) => tier.writable && tier.driver.scope !== 'fleet')
    if (!source.driver.listen || above.length === 0) return []
    const unfit = above.find((tier) => tier.driver.keepsAll)
    if (unfit)
      throw invalidOption(
        `Layer ${unfit.index} holds copies from Redis, so it needs delete and clear methods.`,
      )
    return [[source, above]]
  })
}

export class Invalidation implements Listener {
  /** Resolves when copies that were left by an earlier process can be trusted, or Redis is out of reach. */
  readonly started: Promise<void>

  readonly #stack: Stack
  readonly #source: Tier
  readonly #mark: string
  /** For each layer above, what drops all its copies. */
  readonly #droppers = new Map<Tier, (step: Step) => Promise<unknown>>()
  /** Tells the machine's other processes that someone here is listening. */
  readonly #presence = new Map<Tier, Hold>()
  readonly #retries = new Map<Tier, NodeJS.Timeout>()
  readonly #entrusted = new Entrusted((keys) => this.#drop(keys))
  #onStarted: (() => void) | undefined
  #closed = false

  constructor(stack: Stack, source: Tier, above: Tier[]) {
    this.#stack = stack
    this.#source = source
    this.started = new Promise((resolve) => {
      const timer = setTimeout(() => this.#onStarted?.(), Math.min(source.timeout, MAX_TIMER))
      this.#onStarted = () => {
        clearTimeout(timer)
        this.#onStarted = undefined
        resolve()
      }
    })
    this.#mark = HELD_TAG + digest(JSON.stringify([source.driver.listen!(this), stack.prefix]), 12)
    for (const tier of above) {
      const { driver } = tier
      this.#droppers.set(
        tier,
        driver.markCopies?.(this.#mark) ?? ((step) => driver.clear(stack.prefix, {}, step)),
      )
    }
  }

  changed(origin: string, all: LayerKey[], store: unknown): void {
    const { prefix, computing } = this.#stack
    const keys = prefix === undefined ? all : all.filter((key) => hasPrefix(key, prefix))
    if (origin === this.#stack.origin || keys.length === 0) return
    for (const key of keys) computing.delete(key)
    // Not with a layer above that one, which could be filled from it before the writer has got there.
    const [only, ...others] = this.#droppers.keys()
    if (others.length === 0 && typeof store === 'string' && store === only.driver.term) {
      this.#entrusted.add(only, store, keys)
    } else {
      this.#drop(keys)
    }
  }

  cleared(origin: string, prefix: string | undefined): void {
    const own = this.#stack.prefix
    if (
      origin === this.#stack.origin ||
      (own !== undefined && prefix !== undefined && own !== prefix)
    )
      return
    this.#stack.computing.clear()
    void this.#upwards((tier) => this.#dropAll(tier))
  }

  /**
   * A process that starts finds the machine's copies good if another has been listening all along.
   * One that has been deaf does not rely on that: the others may not have noticed yet that they are.
   */
  listening(): void {
    const isFirst = this.#onStarted !== undefined
    this.#source.recovered('read')
    void this.#upwards(async (tier) => {
      if (tier.driver.scope !== 'machine') return isFirst || this.#dropAll(tier)
      // Dropping breaks every hold, this one too.
      const isAlone = await this.#bePresent(tier)
      if (isFirst && !isAlone) return
      await this.#dropAll(tier)
      return this.#bePresent(tier)
    }).then(() => this.#onStarted?.())
  }

  deaf(error: unknown): void {
    this.#leave()
    this.#source.fail('read', error)
    this.#onStarted?.()
  }

  close(): void {
    this.#closed = true
    this.#entrusted.close()
    this.#leave()
    for (const timer of this.#retries.values()) clearTimeout(timer)
    this.#onStarted?.()
  }

  /** Resolves to whether no other process was. */
  async #bePresent(tier: Tier): Promise<boolean> {
    this.#presence.get(tier)?.release()
    const hold = await tier.call(
      'write',
      () => tier.driver.hold([this.#mark], 'share', Infinity),
      (late) => late.release(),
    )
    this.#presence.set(tier, hold)
    if (this.#closed) this.#leave()
    return hold.has(this.#mark)
  }

  #drop(keys: LayerKey[]): void {
    const changes = keys.map((key) => ({ key, stored: undefined, deadline: 0 }))
    void this.#upwards((tier) =>
      tier.call('write', () => tier.driver.write(changes, 'always', undefined, {})),
    )
  }

  #dropAll(tier: Tier): Promise<unknown> {
    return this.#droppers.get(tier)!(tier.stepper('write'))
  }

  #leave(): void {
    for (const hold of this.#presence.values()) hold.release()
    this.#presence.clear()
  }

  /** From the slowest layer to the fastest, as every write goes. */
  async #upwards(drop: (tier: Tier) => Promise<unknown>): Promise<void> {
    for (const tier of [...this.#droppers.keys()].reverse()) {
      if (this.#closed) return
      await drop(tier).catch(() => this.#distrust(tier))
    }
  }

  /** A layer that has missed a drop is not read until all its copies are gone. */
  #distrust(tier: Tier): void {
    tier.suspect = true
    if (this.#closed || this.#retries.has(tier)) return
    const retry = (): void => {
      this.#retries.delete(tier)
      this.#dropAll(tier).then(
        () => (tier.suspect = this.#retries.has(tier)),
        () => this.#distrust(tier),
      )
    }
    this.#retries.set(tier, setTimeout(retry, RETRY_MS).unref())
  }
}
