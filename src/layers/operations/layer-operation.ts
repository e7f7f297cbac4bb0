/**
 * One call's holds, and the writes that depend on them.
 *
 * Two rules keep an old value out of every layer. A hold on a faster layer is taken before a slower one
 * is read or written, and writes go from the slowest layer to the fastest. So if a fill has read a
 * value that a write then replaces, that write has yet to reach the faster layer, where it either
 * overwrites the fill or breaks its hold.
 */
import { codeOf } from '../../common/errors.js'
import type { HoldMode } from '../../common/holds.js'
import { charged, mayGrow, overloaded } from '../../common/pending.js'
import { type Condition, Written } from '../../protocol/holds.js'
import type { CallPlan, LayerContext } from '../context.js'
import type { Found, Hold, KeyErrors, KeyWrite } from '../drivers/driver.js'
import type { LayerError, LayerState } from '../layer-state.js'
import type { LayerKey, MaybePromise } from '../options.js'
import { weighEntries, weighKeys } from '../weights.js'

/** A key and the value to write. An undefined value deletes the key. */
export interface Entry extends Found {
  readonly key: LayerKey
  /** The value's stored form by the index of each layer, if it was encoded before the write began. */
  readonly encoded?: unknown[]
  readonly version?: number
}

export interface Commit {
  readonly layers: LayerState[]
  /** When the write applies: one condition for the slowest of `layers`, and one for the faster ones. */
  readonly conditions: [slowest: Condition, faster: Condition]
  /** Whether to publish an invalidation message, so that other machines drop their copies. */
  readonly announce: boolean
  /** Called when the slowest layer has been given the write. */
  readonly sent?: () => void
  /** True if every key has a `write` hold in the faster layers. */
  readonly hasWriteHolds?: boolean
}

export interface Failure {
  readonly error: LayerError
  /** The keys that failed, unless all did. */
  readonly keys?: Set<LayerKey>
}

export interface Committed {
  /** Keys that another write has overtaken. */
  readonly lost: Set<LayerKey>
  readonly stored: Set<LayerKey>
  readonly deleted: Set<LayerKey>
  /** The most keys that one layer deleted without saying which. They may be among `deleted`. */
  unnamedDeletes: number
  readonly failures: Failure[]
  /** The time by which the layers' own TTLs will have expired everything that was written. */
  deadline: number
}

const nothingCommitted = (): Committed => ({
  lost: new Set(),
  stored: new Set(),
  deleted: new Set(),
  unnamedDeletes: 0,
  failures: [],
  deadline: Infinity,
})

export class LayerOperation {
  readonly #holds = new Map<LayerState, Hold>()
  #holdErrors: Map<LayerState, LayerError> | undefined
  /** The `write` holds that the call went on with before their layers had answered. */
  #earlyHolds: Map<LayerState, { generation: string; answered: Promise<void> }> | undefined

  constructor(
    readonly ctx: LayerContext,
    readonly call: CallPlan,
  ) {}

  /**
   * This call's hold on the layer. Undefined if it took none, or if the layer failed to answer, as a
   * whole or for `key`.
   */
  holdOn(layer: LayerState | undefined, key?: LayerKey): Hold | undefined {
    const hold = layer && this.#holds.get(layer)
    return key !== undefined && hold?.errors?.has(key) ? undefined : hold
  }

  /** Why the layer gave no hold at all, if it failed. */
  holdErrorOf(layer: LayerState): LayerError | undefined {
    return this.#holdErrors?.get(layer)
  }

  /** Resolves once the hold counts, or has failed. For a `write` hold that may be before the answer. */
  hold(layer: LayerState, keys: LayerKey[], mode: HoldMode): Promise<void> {
    if (mode !== 'write') return this.#take(layer, keys, mode)
    return new Promise((resolve) => {
      const answered = this.#take(layer, keys, mode, (generation) => {
        ;(this.#earlyHolds ??= new Map()).set(layer, { generation, answered })
        resolve()
      })
      void answered.then(resolve)
    })
  }

  async #take(
    layer: LayerState,
    keys: LayerKey[],
    mode: HoldMode,
    onBinding?: (generation: string) => void,
  ): Promise<void> {
    const take = (): MaybePromise<Hold> =>
      layer.driver.hold(keys, mode, this.ctx.computeTimeout, onBinding)
    try {
      const taken = await layer.callForKeys(
        'write',
        take,
        (late) => late.release(),
        () => weighKeys(keys),
      )
      this.#holds.set(layer, taken)
      if (taken.errors) report(layer, taken.errors)
    } catch (error) {
      this.#holdErrors ??= new Map()
      this.#holdErrors.set(layer, error as LayerError)
    }
  }

  release(keys?: LayerKey[]): void {
    for (const hold of this.#holds.values()) hold.release(keys)
  }

  letGoOf(layer: LayerState): void {
    this.#holds.get(layer)?.release()
    this.#holds.delete(layer)
  }

  /** Whether a write has broken this call's lock on the key, or a hold of it in this process. */
  async isOvertaken(key: LayerKey): Promise<boolean> {
    for (const [layer, hold] of this.#holds) {
      if (layer !== this.call.lockLayer && layer.driver.scope !== 'process') continue
      if (!this.holdOn(layer, key)) continue
      if (!(await layer.call('write', () => hold.isIntact(key)).catch(() => true))) return true
    }
    return false
  }

  /**
   * Commits a computed value. A layer slower than the lock layer cannot detect other processes' writes,
   * so the lock is checked before such a layer is written, and again afterwards.
   */
  async commitComputed(entry: Entry, conditions: Commit['conditions']): Promise<Committed> {
    const { lockLayer, writable } = this.call
    const lock = this.holdOn(lockLayer, entry.key)
    const below = lock ? writable.filter(({ index }) => index > lockLayer!.index) : []
    if (below.length === 0)
      return this.commitFound([entry], { layers: writable, conditions, announce: true })

    const { key } = entry
    const isOvertaken = async (): Promise<boolean> =>
      !(await lockLayer!.call('write', () => lock!.isIntact(key)).catch(() => true))
    const lost = { ...nothingCommitted(), lost: new Set([key]) }
    if (await isOvertaken()) return lost
    const first = await this.commitFound([entry], { layers: below, conditions, announce: true })
    if (first.lost.has(key)) return first
    if (await isOvertaken()) {
      await this.commit([{ ...entry, value: undefined }], {
        layers: below,
        conditions: ['always', 'always'],
        announce: true,
      })
      return lost
    }
    const deadline = Math.min(entry.deadline, first.deadline)
    const layers = writable.filter((layer) => !below.includes(layer))
    const rest = await this.commit([{ ...entry, deadline }], {
      layers,
      conditions: [conditions[1], conditions[1]],
      announce: true,
    })
    return { ...rest, failures: [...first.failures, ...rest.failures] }
  }

  /**
   * Rejects if the layer fails. If only some keys fail, they go to `onUnread`, or without it the read
   * rejects too. A value that cannot be decoded is a miss.
   */
  async read(
    layer: LayerState,
    keys: LayerKey[],
    timed: boolean,
    onUnread?: (key: LayerKey) => void,
  ): Promise<Array<Found | undefined>> {
    const limit = performance.now() + layer.ttl
    const answers = await layer.callForKeys(
      'read',
      () => layer.driver.read(keys, timed, this.call.context),
      undefined,
      () => weighKeys(keys),
    )
    layer.recovered('read')
    return answers.map((answer, i) => {
      if (answer && !('deadline' in answer)) {
        const error = layer.fail('read', answer)
        if (codeOf(answer) === 'ERR_CACHE_DECODE') return undefined
        if (!onUnread) throw error
        return void onUnread(keys[i])
      }
      if (!answer || !this.ctx.isValue(answer.value)) return undefined
      // If the layer cannot report the remaining TTL, copies get the layer's whole TTL.
      return answer.deadline === Infinity ? { ...answer, deadline: limit } : answer
    })
  }

  /**
   * Like `commit`, for values that were read or computed, and so were not charged when the call began. If
   * there is no room for them, a copy is not stored, and any other write is refused.
   */
  commitFound(entries: Entry[], how: Commit): Promise<Committed> {
    if (entries.length === 0 || how.layers.length === 0) return Promise.resolve(nothingCommitted())
    // Each layer's encoded form is yet to come, so the weight is doubled.
    if (mayGrow()) return charged(2 * weighEntries(entries), () => this.commit(entries, how))
    if (how.conditions[1] !== 'if-held') return Promise.reject(overloaded())
    // Only the write could have shown that no other has overtaken these values.
    return Promise.resolve({ ...nothingCommitted(), lost: new Set(entries.map(({ key }) => key)) })
  }

  /** Writes the entries to the layers, slowest first. A layer that fails does not stop the others. */
  async commit(
    given: Entry[],
    { layers, conditions, announce, sent, hasWriteHolds }: Commit,
  ): Promise<Committed> {
    const result = nothingCommitted()
    let entries = given
    for (const layer of layers.toReversed()) {
      const condition = conditions[layer === layers.at(-1) ? 0 : 1]
      const early = this.#earlyHolds?.get(layer)
      if (early) await early.answered
      const hold = this.#holds.get(layer)
      const limit = (result.deadline = Math.min(result.deadline, performance.now() + layer.ttl))
      if (limit < Infinity)
        entries = entries.map((entry) =>
          entry.deadline > limit ? { ...entry, deadline: limit } : entry,
        )
      const due = condition === 'if-held' ? entries.filter(({ key }) => hold?.has(key)) : entries
      if (due.length === 0) continue
      let failures: Failure[] | undefined
      try {
        const changes = await this.#changesFor(layer, due)
        const by = {
          context: this.call.context,
          origin: announce ? this.ctx.originOf(this.call, layer) : undefined,
          storeGeneration:
            hasWriteHolds && condition === 'always'
              ? (this.#holds.get(layers[0]) ?? this.#earlyHolds?.get(layers[0]))?.generation
              : undefined,
        }
        const writing = layer.callForKeys(
          'write',
          () => layer.driver.write(changes, condition, hold, by),
          undefined,
          () => weighEntries(due),
        )
        sent?.()
        const written = await writing
        layer.recovered('write')
        changes.forEach((change, i) => tally(layer, change, written[i], result))
        const { unnamedDeletes = 0, errors } = written
        if (errors) failures = report(layer, errors)
        layer.counts.deletes += unnamedDeletes
        result.unnamedDeletes = Math.max(result.unnamedDeletes, unnamedDeletes)
        if (hasWriteHolds && condition === 'always')
          entries = entries.map((entry, i) => ({ ...entry, version: changes[i].version }))
        if (result.lost.size > 0) entries = entries.filter(({ key }) => !result.lost.has(key))
      } catch (error) {
        failures = [{ error: error as LayerError }]
      }
      if (!failures) continue
      result.failures.push(...failures)
      if (layer.driver.scope !== 'fleet') continue
      this.ctx.disownWrites()
      // The faster layers drop what Redis did not confirm. Otherwise this machine alone would serve it,
      // in place of what another machine has stored. A computed value is only a copy, and may stay.
      if (conditions[1] !== 'if-held' && layer === this.call.writable.at(-1))
        entries = asDeletes(entries, failures)
    }
    return result
  }

  /**
   * Encodes the entries for one layer. A value that has expired or that `validate` refuses becomes a
   * delete, so that the key's old value does not remain.
   */
  async #changesFor(layer: LayerState, entries: Entry[]): Promise<KeyWrite[]> {
    const { options, driver } = layer
    const validate = async ({ key, value }: Entry): Promise<boolean> =>
      value !== undefined && options.validate!(key, value)
    const valid =
      options.validate && (await layer.call('write', () => Promise.all(entries.map(validate))))
    const now = performance.now()
    try {
      return entries.map(({ key, value, deadline, encoded, version }, i) => {
        const keeps = value !== undefined && deadline > now && (!valid || valid[i])
        return {
          key,
          deadline,
          version,
          stored: keeps ? (encoded?.[layer.index] ?? driver.encode(key, value)) : undefined,
        }
      })
    } catch (error) {
      throw layer.fail('write', error)
    }
  }
}

/** Reports each distinct error once, and returns it with its keys. */
function report(layer: LayerState, errors: KeyErrors): Failure[] {
  const keysOf = new Map<Error, Set<LayerKey>>()
  for (const [key, error] of errors) keysOf.set(error, (keysOf.get(error) ?? new Set()).add(key))
  return [...keysOf].map(([error, keys]) => ({ error: layer.fail('write', error), keys }))
}

export const concerns = ({ keys }: Failure, key: LayerKey): boolean => !keys || keys.has(key)

/** Turns the entries that failed into deletes. */
function asDeletes(entries: Entry[], failures: Failure[]): Entry[] {
  return entries.map((entry) =>
    failures.some((failure) => concerns(failure, entry.key))
      ? { key: entry.key, value: undefined, deadline: 0 }
      : entry,
  )
}

function tally(
  { counts, options }: LayerState,
  { key, stored }: KeyWrite,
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
