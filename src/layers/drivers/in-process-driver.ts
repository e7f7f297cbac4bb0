/** Drives a user's layer, an lru-cache or a Map. Its holds live in this process. */
import { allEnded } from '../../common/all-ended.js'
import { show } from '../../common/errors.js'
import { type HoldMode, Holds, type KeyHold } from '../../common/holds.js'
import { MAX_TIMER } from '../../common/limits.js'
import { within } from '../../common/timers.js'
import { isCount } from '../../common/validate.js'
import { type Condition, Written } from '../../protocol/holds.js'
import type { Layer, LayerKey } from '../options.js'
import type { Driver, Found, Hold, KeyWrite, WithTimeout, Writer, WriteResults } from './driver.js'

interface InProcessHold extends Hold {
  readonly held: KeyHold
}

/** The state shared by all the LayeredCaches that use the same object as a layer. */
interface Shared {
  readonly holds: Holds
  /** Each key's latest unfinished write. An unfinished `clear` is under the key `undefined`. */
  readonly writes: Map<LayerKey | undefined, Promise<unknown>>
}

const sharedBySource = new WeakMap<object, Shared>()

export class InProcessDriver implements Driver {
  readonly scope = 'process'
  readonly writable: boolean
  readonly cannotDelete: boolean
  readonly get: Driver['get']
  readonly has: Driver['has']

  readonly #layer: Layer
  readonly #shared: Shared
  readonly #timeout: number

  /**
   * `source` is the user's object. `layer` is either that same object, or our wrapper around an
   * lru-cache or a Map, which is known to answer synchronously.
   */
  constructor(
    readonly kind: string,
    source: object,
    layer: Layer,
    timeout: number,
  ) {
    this.#layer = layer
    this.#timeout = Math.min(timeout, MAX_TIMER)
    this.#shared = sharedBySource.get(source) ?? { holds: new Holds(), writes: new Map() }
    sharedBySource.set(source, this.#shared)
    this.writable = !!(layer.set ?? layer.setMany)
    this.cannotDelete = !layer.clear || !(layer.delete ?? layer.deleteMany)
    if (layer !== source) this.get = (key) => layer.get!(key, {})
    if (layer.has ?? layer.hasMany) this.has = (keys, context) => this.#ask('has', keys, context)
  }

  get ttl(): number {
    return this.#layer.ttl ?? 0
  }

  encode(_key: LayerKey, value: unknown): unknown {
    return value
  }

  async read(
    keys: LayerKey[],
    timed: boolean,
    context: unknown,
  ): Promise<Array<Found | undefined>> {
    const layer = this.#layer
    const start = performance.now()
    const found = async (value: unknown, i: number): Promise<Found | undefined> => {
      if (value === undefined) return undefined
      const left = timed && layer.getRemainingTTL ? await layer.getRemainingTTL(keys[i]) : Infinity
      return { value, deadline: start + left }
    }
    return Promise.all(Array.from(await this.#ask('get', keys, context), found))
  }

  hold(keys: LayerKey[], mode: HoldMode): InProcessHold {
    const { holds } = this.#shared
    const [held] = holds.take(keys, mode === 'steal' ? mode : 'watch', 0)
    return {
      held,
      has: () => true,
      isIntact: (key) => held.keys.has(key),
      release: (keys) => holds.release(held, keys),
    }
  }

  write(
    changes: KeyWrite[],
    condition: Condition,
    hold: Hold | undefined,
    by: Writer,
  ): Promise<WriteResults> {
    const keys = changes.map(({ key }) => key)
    const isHeld = (key: LayerKey): boolean =>
      condition === 'always' || !!(hold as InProcessHold | undefined)?.held.keys.has(key)
    const { holds, writes } = this.#shared
    return this.#inOrder(
      keys,
      [...keys, undefined].map((key) => writes.get(key)),
      async () => {
        const applied = changes.flatMap((change): KeyWrite[] => {
          if (isHeld(change.key)) return [change]
          if (condition === 'if-held') return []
          return [
            (this.#layer.delete ?? this.#layer.deleteMany)
              ? { ...change, stored: undefined }
              : change,
          ]
        })
        // Break the holds both before and after the write. A hold taken during the write may belong to
        // a read that saw the old value.
        const breakHolds = (): void => applied.forEach(({ key }) => holds.break(key))
        breakHolds()
        const [results, unnamedDeletes] = await this.#apply(applied, condition, by).finally(
          breakHolds,
        )
        return Object.assign(
          keys.map((key) => results.get(key) ?? Written.lost),
          { unnamedDeletes },
        )
      },
    )
  }

  clear(
    prefix: string | undefined,
    { context }: Writer,
    withTimeout: WithTimeout,
  ): Promise<unknown> {
    const { holds, writes } = this.#shared
    const clear = async (): Promise<void> => {
      holds.breakAll(prefix)
      if (!this.#layer.clear) throw new Unsupported('clear')
      await this.#layer.clear({ prefix, context })
    }
    return withTimeout(() => this.#inOrder([undefined], [...writes.values()], clear))
  }

  size(prefix: string | undefined, withTimeout: WithTimeout): Promise<number | undefined> {
    const layer = this.#layer
    return withTimeout(() =>
      typeof layer.size === 'function' ? layer.size({ prefix }) : layer.size,
    )
  }

  async #ask<T>(method: 'get' | 'has', keys: LayerKey[], context: unknown): Promise<T[]> {
    const layer = this.#layer
    const many = `${method}Many` as const
    if (layer[method] && (keys.length === 1 || !layer[many])) {
      return Promise.all(keys.map(async (key) => (await layer[method]!(key, { context })) as T))
    }
    const answers: unknown = await layer[many]!([...keys], { context })
    if (Array.isArray(answers) && answers.length === keys.length) return answers as T[]
    throw new Error(
      `${many} must return one item for each of ${keys.length} keys; got ${show(answers)}`,
    )
  }

  async #apply(
    changes: KeyWrite[],
    condition: Condition,
    { context }: Writer,
  ): Promise<[results: Map<LayerKey, Written>, unnamedDeletes: number]> {
    const layer = this.#layer
    const results = new Map<LayerKey, Written>(changes.map(({ key }) => [key, Written.done]))
    const now = performance.now()
    const sets = changes
      .filter(({ stored }) => stored !== undefined)
      .map(({ key, stored, deadline }): [LayerKey, unknown, { ttl?: number }] => {
        const ttl = deadline === Infinity ? undefined : Math.max(Math.floor(deadline - now), 1)
        return [key, stored, { ttl }]
      })
    const deletes = changes.filter(({ stored }) => stored === undefined).map(({ key }) => key)

    if (!layer.set || (layer.setMany && sets.length > 1)) {
      if (sets.length > 0) await layer.setMany!(sets, { context })
    } else {
      const store = async ([key, value, { ttl }]: (typeof sets)[number]): Promise<unknown> =>
        (await layer.set!(key, value, { ttl, context })) === false &&
        results.set(key, Written.refused)
      await allEnded(sets.map(store))
    }
    if (deletes.length === 0) return [results, 0]
    if (layer.deleteMany && (!layer.delete || deletes.length > 1)) {
      const had: unknown = await layer.deleteMany([...deletes], { context })
      if (isCount(had) && had < deletes.length) return [results, had]
      const hadAll = had === true || isCount(had)
      deletes.forEach((key, i) => {
        if (Array.isArray(had) ? had[i] : hadAll) results.set(key, Written.deleted)
      })
    } else if (layer.delete) {
      const remove = async (key: LayerKey): Promise<unknown> =>
        (await layer.delete!(key, { context })) && results.set(key, Written.deleted)
      await allEnded(deletes.map(remove))
    } else if (condition !== 'if-held') {
      throw new Unsupported('delete')
    }
    return [results, 0]
  }

  /**
   * Runs the writes of one key one after another. Otherwise: a slow fill starts, a delete starts and
   * ends, and the fill lands. A write waits for a hung one for at most twice the timeout, by which time
   * its own caller has been told of a failure.
   */
  #inOrder<T>(
    keys: Array<LayerKey | undefined>,
    earlier: unknown[],
    write: () => Promise<T>,
  ): Promise<T> {
    const { writes } = this.#shared
    const afterEarlier = async (): Promise<T> => {
      const ended = Promise.all(earlier)
      if (await within(Math.min(2 * this.#timeout, MAX_TIMER), ended, { keepAlive: false }))
        return write()
      // The hung write may still land on top of this one, so delete the keys once it ends.
      ended.then(() => this.#drop(keys)).catch(() => {})
      return write()
    }
    const result = earlier.some(Boolean) ? afterEarlier() : write()
    const end = (): void => keys.forEach((key) => writes.get(key) === ended && writes.delete(key))
    const ended = result.then(end, end)
    for (const key of keys) writes.set(key, ended)
    return result
  }

  #drop(keys: Array<LayerKey | undefined>): Promise<unknown> {
    const named = keys.filter((key) => key !== undefined)
    return this.write(
      named.map((key) => ({ key, stored: undefined, deadline: 0 })),
      'always',
      undefined,
      {},
    )
  }
}

/** The layer lacks a method that the call needs. The layer is not failing, so no cooldown starts. */
export class Unsupported extends Error {
  constructor(method: string) {
    super(`it has no ${method} method`)
  }
}
