/**
 * One call's holds, and the writes that rest on them.
 *
 * Two rules keep an old value out of every layer. A hold on a faster layer is taken before a slower
 * one is read or written, and writes go from the slowest layer to the fastest. So if a fill has read
 * a value that a write then replaces, that write has yet to reach the faster layer, where it either
 * overwrites the fill or breaks its hold.
 */
import { type Condition, type HoldMode, Written } from '../protocol/holds.js'
import type { Change, Found, Hold, LayerKey, Soon } from './driver.js'
import type { Call, Stack } from './stack.js'
import type { LayerError, Tier } from './tier.js'

/** Without a value, a delete. */
export interface Entry extends Found {
  readonly key: LayerKey
  /** The value as each layer keeps it, if it has been encoded ahead. */
  readonly encoded?: Map<Tier, unknown>
  readonly version?: number
}

export interface Commit {
  readonly tiers: Tier[]
  /** For the slowest of the layers, and for those above it. */
  readonly conditions: [slowest: Condition, faster: Condition]
  /** Other machines must drop their copies. */
  readonly announce: boolean
  /** Called when the slowest layer has been given the write. */
  readonly sent?: () => void
  /** Every key has a `write` hold in the faster layers. */
  readonly owing?: boolean
}

export interface Committed {
  /** Keys that another write has overtaken. */
  readonly lost: Set<LayerKey>
  readonly stored: Set<LayerKey>
  readonly deleted: Set<LayerKey>
  readonly failures: LayerError[]
  /** By which the layers' own TTLs will have ended all that was written. */
  deadline: number
}

const nothingCommitted = (): Committed => ({
  lost: new Set(),
  stored: new Set(),
  deleted: new Set(),
  failures: [],
  deadline: Infinity,
})

export class Transaction {
  readonly #holds = new Map<Tier, Hold>()

  constructor(
    readonly stack: Stack,
    readonly call: Call,
  ) {}

  /** Undefined if the layer is failing. */
  holdOn(tier: Tier | undefined): Hold | undefined {
    return tier && this.#holds.get(tier)
  }

  async hold(tier: Tier, keys: LayerKey[], mode: HoldMode): Promise<void> {
    const take = (): Soon<Hold> => tier.driver.hold(keys, mode, this.stack.computeTimeout)
    const taken = await tier.call('write', take, (late) => late.release()).catch(() => {})
    if (taken) this.#holds.set(tier, taken)
  }

  release(keys?: LayerKey[]): void {
    for (const hold of this.#holds.values()) hold.release(keys)
  }

  letGoOf(tier: Tier): void {
    this.#holds.get(tier)?.release()
    this.#holds.delete(tier)
  }

  /**
   * Commits a computed value. A layer below the arbiter cannot tell of other processes' writes, so the
   * arbiter is asked before that layer is written, and again after.
   */
  async commitComputed(entry: Entry, conditions: Commit['conditions']): Promise<Committed> {
    const { arbiter, writable } = this.call
    const lock = this.holdOn(arbiter)
    const below = lock ? writable.filter(({ index }) => index > arbiter!.index) : []
    if (below.length === 0)
      return this.commit([entry], { tiers: writable, conditions, announce: true })

    const { key } = entry
    const isOvertaken = async (): Promise<boolean> =>
      !(await arbiter!.call('write', () => lock!.isIntact(key)).catch(() => true))
    const lost = { ...nothingCommitted(), lost: new Set([key]) }
    if (await isOvertaken()) return lost
    const first = await this.commit([entry], { tiers: below, conditions, announce: true })
    if (first.lost.has(key)) return first
    if (await isOvertaken()) {
      await this.commit([{ ...entry, value: undefined }], {
        tiers: below,
        conditions: ['always', 'always'],
        announce: true,
      })
      return lost
    }
    const deadline = Math.min(entry.deadline, first.deadline)
    const tiers = writable.filter((tier) => !below.includes(tier))
    const rest = await this.commit([{ ...entry, deadline }], {
      tiers,
      conditions: [conditions[1], conditions[1]],
      announce: true,
    })
    return { ...rest, failures: [...first.failures, ...rest.failures] }
  }

  /** Rejects if the layer fails. */
  async read(tier: Tier, keys: LayerKey[], timed: boolean): Promise<Array<Found | undefined>> {
    const limit = performance.now() + tier.ttl
    const answers = await tier.call('read', () => tier.driver.read(keys, timed, this.call.context))
    tier.recovered('read')
    return answers.map((answer) => {
      if (answer && !('deadline' in answer)) return void tier.fail('read', answer)
      if (!answer || !this.stack.isValue(answer.value)) return undefined
      // A layer that cannot say how long is left gives copies its whole TTL.
      return answer.deadline === Infinity ? { ...answer, deadline: limit } : answer
    })
  }

  /** A layer that fails does not stop the others. */
  async commit(
    given: Entry[],
    { tiers, conditions, announce, sent, owing }: Commit,
  ): Promise<Committed> {
    const result = nothingCommitted()
    let entries = given
    for (const tier of tiers.toReversed()) {
      const condition = conditions[tier === tiers.at(-1) ? 0 : 1]
      const hold = this.#holds.get(tier)
      const limit = (result.deadline = Math.min(result.deadline, performance.now() + tier.ttl))
      entries = entries.map((entry) =>
        entry.deadline > limit ? { ...entry, deadline: limit } : entry,
      )
      const due = condition === 'if-held' ? entries.filter(({ key }) => hold?.has(key)) : entries
      if (due.length === 0) continue
      try {
        const changes = await this.#changesFor(tier, due)
        const by = {
          context: this.call.context,
          origin: announce ? this.stack.originOf(this.call, tier) : undefined,
          store: owing && condition === 'always' ? this.#holds.get(tiers[0])?.term : undefined,
        }
        const writing = tier.call('write', () => tier.driver.write(changes, condition, hold, by))
        sent?.()
        const written = await writing
        tier.recovered('write')
        changes.forEach((change, i) => tally(tier, change, written[i], result))
        if (owing && condition === 'always')
          entries = entries.map((entry, i) => ({ ...entry, version: changes[i].version }))
        entries = entries.filter(({ key }) => !result.lost.has(key))
      } catch (error) {
        if (tier.driver.scope === 'fleet') this.stack.disownWrites()
        result.failures.push(error as LayerError)
      }
    }
    return result
  }

  /** A value that the layer must not keep, or that has expired, takes the old one away with it. */
  async #changesFor(tier: Tier, entries: Entry[]): Promise<Change[]> {
    const { options, driver } = tier
    const validate = async ({ key, value }: Entry): Promise<boolean> =>
      value !== undefined && options.validate!(key, value)
    const valid =
      options.validate && (await tier.call('write', () => Promise.all(entries.map(validate))))
    const now = performance.now()
    try {
      return entries.map(({ key, value, deadline, encoded, version }, i) => {
        const keeps = value !== undefined && deadline > now && (!valid || valid[i])
        return {
          key,
          deadline,
          version,
          stored: keeps ? (encoded?.get(tier) ?? driver.encode(key, value)) : undefined,
        }
      })
    } catch (error) {
      throw tier.fail('write', error)
    }
  }
}

function tally(
  { counts, options }: Tier,
  { key, stored }: Change,
  written: Written,
  result: Committed,
): void {
  if (written === Written.lost) {
    result.lost.add(key)
  } else if (written === Written.deleted) {
    counts.deletes++
    result.deleted.add(key)
  } else if (written === Written.done && stored !== undefined) {
    counts.sets++
    if (!options.skipReads) result.stored.add(key)
  }
}
