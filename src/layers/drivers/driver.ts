/** The interface that every kind of layer is adapted to. Deadlines are `performance.now()` times. */
import type { HoldMode } from '../../common/holds.js'
import type { Condition, Written } from '../../protocol/holds.js'
import type { ClassList } from '../../values/classes.js'
import type { LayerKey, LayerOptions, MaybePromise } from '../options.js'

/**
 * The property under which a `redisLayer()` keeps its `DriverFactory`. The symbol is in the global
 * registry, so that the ESM and CJS builds agree on it.
 */
export const DRIVER_FACTORY = Symbol.for('hivecache.layer')

const CONFINED = Symbol.for('hivecache.confined')

/** Marks an error as the trouble of some keys or of one node. It starts no cooldown of the layer. */
export const confine = (error: Error): Error =>
  Object.defineProperty(error, CONFINED, { value: true })

export const isConfined = (error: unknown): boolean => error instanceof Object && CONFINED in error

/** The layer's `timeout` and `cooldown`, in milliseconds. */
export interface Limits {
  readonly timeout: number
  readonly cooldown: number
}

/** The error of each key that failed, in a call that did not fail as a whole. */
export type KeyErrors = ReadonlyMap<LayerKey, Error>

/** Runs one call to a layer under that layer's timeout. */
export type WithTimeout = <T>(start: () => MaybePromise<T>) => Promise<T>

export interface DriverFactory {
  readonly options: LayerOptions
  /** `classes` are those of the cache's `SharedCache` layers. */
  open(classes: ClassList | undefined): Driver
}

export interface Found {
  readonly value: unknown
  /** The latest time at which the value expires. It may be Infinity unless the read was `timed`. */
  readonly deadline: number
}

/** A write of one key. `stored` is the result of the driver's `encode`, or undefined for a delete. */
export interface KeyWrite {
  readonly key: LayerKey
  readonly stored: unknown
  readonly deadline: number
  /**
   * The microsecond at which Redis applied the write, or 1 if it cannot tell. The Redis driver sets it, so that a faster layer
   * can order overlapping writes as Redis did.
   */
  version?: number
}

/** What became of each change. `unnamedDeletes` counts keys that the layer had but did not name. */
export type WriteResults = Written[] & {
  readonly unnamedDeletes?: number
  readonly errors?: KeyErrors
}

export interface Hold {
  /**
   * The generation of the SharedCache's store when the hold was granted. See the owner's `Namespace`.
   */
  readonly generation?: string
  /** The keys for which the layer could neither grant nor refuse the hold. */
  readonly errors?: KeyErrors
  /** Whether the hold was granted for this key. A write may have broken it since. */
  has(key: LayerKey): boolean
  isIntact(key: LayerKey): MaybePromise<boolean>
  /** Releases the given keys, or the whole hold if none are given. */
  release(keys?: LayerKey[]): void
}

export interface Writer {
  readonly context?: unknown
  /** The writer's id, sent in the invalidation message. Undefined for a fill, which sends none. */
  readonly origin?: string
  /**
   * The generation of the SharedCache store that this writer updates itself. It is sent in the
   * invalidation message, so that other processes on that store need not drop the keys.
   */
  readonly storeGeneration?: string
}

/** Receives the invalidation messages of a layer that several machines share. */
export interface Listener {
  changed(origin: string, keys: LayerKey[], storeGeneration: unknown): void
  cleared(origin: string, prefix: string | undefined): void
  /** The subscription is active: no message will be missed until `disconnected` is called. */
  listening(): void
  disconnected(error: unknown): void
}

export interface Driver {
  readonly kind: string
  /** Who sees the same entries and the same holds. */
  readonly scope: 'process' | 'machine' | 'fleet'
  /** An object that is the same for all the drivers in this process that share their locks. */
  readonly lockSpace?: object
  readonly writable: boolean
  /** True if the layer lacks a method to delete or to clear, so its copies cannot be invalidated. */
  readonly cannotDelete?: boolean
  /**
   * True if one encoded entry cannot fail another in a write, and the driver ignores `context`.
   * Different callers' sets can then share a batch.
   */
  readonly canBatch?: boolean
  /**
   * True if the layer's nodes fail separately. The driver then times its reads, holds and writes itself,
   * and keeps a cooldown for each node.
   */
  readonly isSharded?: boolean
  /** Called once, before any other method. */
  setLimits?(limits: Limits): void
  /** Whether the layer has announced a wait that must not count towards its timeout. */
  readonly isPaused?: boolean
  /** The layer's own limit on TTLs, as of the last call of `hold`. 0 means no limit. */
  readonly ttl: number
  /** The generation of a SharedCache's store, as of the last call of `hold`. */
  readonly generation?: string
  /**
   * A fast read of one key. It runs without a timeout, so only a layer that answers at once or times
   * its own calls provides it.
   */
  readonly get?: (key: LayerKey) => MaybePromise<unknown>
  /** Like `get`, if this process can tell at once that it is a hit. Otherwise undefined. */
  nearHit?(key: LayerKey): Promise<unknown> | undefined
  readonly has?: (keys: LayerKey[], context: unknown) => MaybePromise<boolean[]>
  /** Converts a value to the form that the layer stores. Throws if the layer cannot store it. */
  encode(key: LayerKey, value: unknown): unknown
  /**
   * Reads the keys, with their deadlines if `timed`. An Error stands for a key that could not be read,
   * or a value that cannot be decoded.
   */
  read(
    keys: LayerKey[],
    timed: boolean,
    context: unknown,
  ): MaybePromise<Array<Found | Error | undefined>>
  /**
   * A driver may call `onBinding` before it has the hold, once it is sure that a `write` hold will count
   * from now. The caller may then write the slower layers without waiting.
   */
  hold(
    keys: LayerKey[],
    mode: HoldMode,
    lockMs: number,
    onBinding?: (generation: string) => void,
  ): MaybePromise<Hold>
  write(
    changes: KeyWrite[],
    condition: Condition,
    hold: Hold | undefined,
    by: Writer,
  ): MaybePromise<WriteResults>
  /** `clear` and `size` may make many calls to the layer, so they time each one with `withTimeout`. */
  clear(prefix: string | undefined, by: Writer, withTimeout: WithTimeout): Promise<unknown>
  size(prefix: string | undefined, withTimeout: WithTimeout): Promise<number | undefined>
  readonly incr?: (key: LayerKey, amount: number, ttl: number, by: Writer) => Promise<number>
  /**
   * Marks every entry that the driver stores from now on. Returns a function that deletes only the
   * entries with that mark.
   */
  markCopies?(mark: string): (withTimeout: WithTimeout) => Promise<unknown>
  /** Subscribes to changes. Returns a name for their source, which is the same in every process. */
  listen?(listener: Listener): string
  close?(): Promise<void>
}
