/** Drops the copies in the layers above Redis when another process changes their keys in Redis. */
import { digest } from '../../common/digest.js'
import { hasPrefix } from '../../common/keys.js'
import { MAX_TIMER } from '../../common/limits.js'
import { MARK_PREFIX } from '../../common/marks.js'
import { clearTimeout, setTimeout } from '../../common/timers.js'
import { invalidOption } from '../../common/validate.js'
import type { LayerContext } from '../context.js'
import type { Hold, Listener, WithTimeout } from '../drivers/driver.js'
import type { LayerState } from '../layer-state.js'
import type { LayerKey } from '../options.js'
import { DeferredInvalidations } from './deferred.js'

const RETRY_MS = 250

/**
 * Returns each layer that publishes its changes, with the faster layers that keep copies from it.
 * Throws if one of those faster layers cannot delete.
 */
export function sourcesOfChanges(
  layers: LayerState[],
): Array<[source: LayerState, above: LayerState[]]> {
  return layers.flatMap((source): Array<[LayerState, LayerState[]]> => {
    const above = layers
      .slice(0, source.index)
      .filter((layer) => layer.writable && layer.driver.scope !== 'fleet')
    if (!source.driver.listen || above.length === 0) return []
    const unfit = above.find((layer) => layer.driver.cannotDelete)
    if (unfit)
      throw invalidOption(
        `Layer ${unfit.index} holds copies from Redis, so it needs delete and clear methods.`,
      )
    return [[source, above]]
  })
}

export class Invalidation implements Listener {
  /** Resolves once any copies left by an earlier process can be trusted, or Redis proves unreachable. */
  readonly started: Promise<void>

  readonly #ctx: LayerContext
  readonly #source: LayerState
  readonly #mark: string
  /** For each faster layer, the function that drops all its copies. */
  readonly #droppers = new Map<LayerState, (withTimeout: WithTimeout) => Promise<unknown>>()
  /** A `share` hold in each SharedCache, which tells other processes that this one is subscribed. */
  readonly #presence = new Map<LayerState, Hold>()
  readonly #retries = new Map<LayerState, NodeJS.Timeout>()
  readonly #deferred = new DeferredInvalidations((keys) => this.#drop(keys))
  #onStarted: (() => void) | undefined
  #closed = false

  constructor(ctx: LayerContext, source: LayerState, above: LayerState[]) {
    this.#ctx = ctx
    this.#source = source
    this.started = new Promise((resolve) => {
      const timer = setTimeout(() => this.#onStarted?.(), Math.min(source.timeout, MAX_TIMER))
      this.#onStarted = () => {
        clearTimeout(timer)
        this.#onStarted = undefined
        resolve()
      }
    })
    this.#mark = MARK_PREFIX + digest(JSON.stringify([source.driver.listen!(this), ctx.prefix]), 12)
    for (const layer of above) {
      const { driver } = layer
      this.#droppers.set(
        layer,
        driver.markCopies?.(this.#mark) ??
          ((withTimeout) => driver.clear(ctx.prefix, {}, withTimeout)),
      )
    }
  }

  changed(origin: string, all: LayerKey[], generation: unknown): void {
    const { prefix, computing } = this.#ctx
    const keys = prefix === undefined ? all : all.filter((key) => hasPrefix(key, prefix))
    if (origin === this.#ctx.origin || keys.length === 0) return
    for (const key of keys) computing.delete(key)
    // Defer the drop only if the writer's SharedCache is the one layer above Redis. A faster layer
    // could copy the old value from it before the writer updates it.
    const [only, ...others] = this.#droppers.keys()
    if (
      others.length === 0 &&
      typeof generation === 'string' &&
      generation === only.driver.generation
    ) {
      this.#deferred.add(only, generation, keys)
    } else {
      this.#drop(keys)
    }
  }

  cleared(origin: string, prefix: string | undefined): void {
    const own = this.#ctx.prefix
    if (
      origin === this.#ctx.origin ||
      (own !== undefined && prefix !== undefined && own !== prefix)
    )
      return
    this.#ctx.computing.clear()
    void this.#upwards((layer) => this.#dropAll(layer))
  }

  /**
   * Drops the copies that may have missed an invalidation. A process that is starting keeps the
   * machine's copies if another process has been subscribed all along. A process that reconnects always
   * drops them, because the others may be disconnected too and not have noticed yet.
   */
  listening(): void {
    const isFirst = this.#onStarted !== undefined
    this.#source.recovered('read')
    void this.#upwards(async (layer) => {
      if (layer.driver.scope !== 'machine') return isFirst || this.#dropAll(layer)
      // Dropping all copies breaks every hold, so the presence hold is taken again afterwards.
      const isAlone = await this.#announcePresence(layer)
      if (isFirst && !isAlone) return
      await this.#dropAll(layer)
      return this.#announcePresence(layer)
    }).then(() => this.#onStarted?.())
  }

  disconnected(error: unknown): void {
    this.#leave()
    this.#source.fail('read', error)
    this.#onStarted?.()
  }

  close(): void {
    this.#closed = true
    this.#deferred.close()
    this.#leave()
    for (const timer of this.#retries.values()) clearTimeout(timer)
    this.#onStarted?.()
  }

  /** Takes the presence hold. Resolves to true if no other process had one. */
  async #announcePresence(layer: LayerState): Promise<boolean> {
    this.#presence.get(layer)?.release()
    const hold = await layer.call(
      'write',
      () => layer.driver.hold([this.#mark], 'share', Infinity),
      (late) => late.release(),
    )
    this.#presence.set(layer, hold)
    if (this.#closed) this.#leave()
    return hold.has(this.#mark)
  }

  #drop(keys: LayerKey[]): void {
    const changes = keys.map((key) => ({ key, stored: undefined, deadline: 0 }))
    void this.#upwards((layer) =>
      layer.call('write', () => layer.driver.write(changes, 'always', undefined, {})),
    )
  }

  #dropAll(layer: LayerState): Promise<unknown> {
    return this.#droppers.get(layer)!(layer.withTimeout('write'))
  }

  #leave(): void {
    for (const hold of this.#presence.values()) hold.release()
    this.#presence.clear()
  }

  /**
   * Runs `drop` on each faster layer, from the slowest to the fastest, which is the order of every
   * write.
   */
  async #upwards(drop: (layer: LayerState) => Promise<unknown>): Promise<void> {
    for (const layer of [...this.#droppers.keys()].reverse()) {
      if (this.#closed) return
      await drop(layer).catch(() => this.#distrust(layer))
    }
  }

  /** Stops reads of a layer in which a drop failed, and retries until all its copies are dropped. */
  #distrust(layer: LayerState): void {
    layer.suspect = true
    if (this.#closed || this.#retries.has(layer)) return
    const retry = (): void => {
      this.#retries.delete(layer)
      this.#dropAll(layer).then(
        () => (layer.suspect = this.#retries.has(layer)),
        () => this.#distrust(layer),
      )
    }
    this.#retries.set(layer, setTimeout(retry, RETRY_MS).unref())
  }
}
