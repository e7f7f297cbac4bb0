/** What every kind of layer is made to look like. Times are on this process's `performance.now()`. */
import type { HoldMode } from '../../common/holds.js'
import type { Condition, Written } from '../../protocol/holds.js'
import type { LayerKey, LayerOptions, MaybePromise } from '../options.js'

/** Where a `redisLayer()` keeps its `DriverFactory`. Registered, so that ESM and CJS builds agree. */
export const DRIVER_FACTORY = Symbol.for('hivecache.layer')

/** Makes one call of the layer, under its timeout. */
export type WithTimeout = <T>(start: () => MaybePromise<T>) => Promise<T>

export interface DriverFactory {
  readonly options: LayerOptions
  open(): Driver
}

export interface Found {
  readonly value: unknown
  /** When it expires at the latest. Known only if the read asked for it. */
  readonly deadline: number
}

/** In the form that the driver's `encode` gives. Without `stored`, a delete. */
export interface KeyWrite {
  readonly key: LayerKey
  readonly stored: unknown
  readonly deadline: number
  /** Redis sets it to the microsecond at which it took the write, for the layers above. */
  version?: number
}

export interface Hold {
  /** The generation in which a shared layer granted it: see `Namespace`. */
  readonly generation?: string
  /** Whether it was granted. It may have been broken since. */
  has(key: LayerKey): boolean
  isIntact(key: LayerKey): MaybePromise<boolean>
  /** Without keys, ends it. */
  release(keys?: LayerKey[]): void
}

export interface Writer {
  readonly context?: unknown
  /** Goes with the word to other processes. Undefined for a copy, of which none need hear. */
  readonly origin?: string
  /** The generation of a store that several processes share, and that this writer sees to for all of them. */
  readonly storeGeneration?: string
}

/** Hears of changes that were made in a layer which several machines share. */
export interface Listener {
  changed(origin: string, keys: LayerKey[], storeGeneration: unknown): void
  cleared(origin: string, prefix: string | undefined): void
  /** From now until `disconnected`, no change is missed. */
  listening(): void
  disconnected(error: unknown): void
}

export interface Driver {
  readonly kind: string
  /** Who sees the same entries and the same holds. */
  readonly scope: 'process' | 'machine' | 'fleet'
  readonly writable: boolean
  /** It cannot take away what it has been given. */
  readonly cannotDelete?: boolean
  /** Once entries are encoded, what fails the write of one would fail any other's. It ignores `context`. */
  readonly canBatch?: boolean
  /** The layer's own limit on a life, as of the last `hold`. 0 is none. */
  readonly ttl: number
  /** A shared layer's generation, as of the last `hold`. */
  readonly generation?: string
  /** A read of one key, for a layer that answers at once or has a timeout of its own. */
  readonly get?: (key: LayerKey) => MaybePromise<unknown>
  readonly has?: (keys: LayerKey[], context: unknown) => MaybePromise<boolean[]>
  /** Throws if the layer cannot keep it. */
  encode(key: LayerKey, value: unknown): unknown
  /** An Error stands for a value that cannot be decoded. */
  read(
    keys: LayerKey[],
    timed: boolean,
    context: unknown,
  ): MaybePromise<Array<Found | Error | undefined>>
  hold(keys: LayerKey[], mode: HoldMode, lockMs: number): MaybePromise<Hold>
  write(
    changes: KeyWrite[],
    condition: Condition,
    hold: Hold | undefined,
    by: Writer,
  ): MaybePromise<Written[]>
  /** These two may take many steps, each of which they time with `withTimeout`. */
  clear(prefix: string | undefined, by: Writer, withTimeout: WithTimeout): Promise<unknown>
  size(prefix: string | undefined, withTimeout: WithTimeout): Promise<number | undefined>
  readonly incr?: (key: LayerKey, amount: number, ttl: number, by: Writer) => Promise<number>
  /** Makes it mark what it stores from now on. Returns what deletes just the entries with that mark. */
  markCopies?(mark: string): (withTimeout: WithTimeout) => Promise<unknown>
  /** Returns a name for the source of the changes, the same in every process. */
  listen?(listener: Listener): string
  close?(): Promise<void>
}
