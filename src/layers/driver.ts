/** What every kind of layer is made to look like. Times are on this process's `performance.now()`. */
import type { Condition, HoldMode, Written } from '../protocol/holds.js'
import type { LayerOptions } from './options.js'

export type LayerKey = string | number
export type Soon<T> = T | PromiseLike<T>

/** Where a `redisLayer()` keeps its `Provider`. Registered, so that ESM and CJS builds agree. */
export const PROVIDER = Symbol.for('hivecache.layer')

/** Makes one call of the layer, under its timeout. */
export type Step = <T>(start: () => Soon<T>) => Promise<T>

export interface Provider {
  readonly options: LayerOptions
  open(): Driver
}

export interface Found {
  readonly value: unknown
  /** When it expires at the latest. Known only if the read asked for it. */
  readonly deadline: number
}

/** In the form that the driver's `encode` gives. Without `stored`, a delete. */
export interface Change {
  readonly key: LayerKey
  readonly stored: unknown
  readonly deadline: number
  /** Redis sets it to the microsecond at which it took the write, for the layers above. */
  version?: number
}

export interface Hold {
  /** The term in which a shared layer granted it: see `Namespace`. */
  readonly term?: string
  /** Whether it was granted. It may have been broken since. */
  has(key: LayerKey): boolean
  isIntact(key: LayerKey): Soon<boolean>
  /** Without keys, ends it. */
  release(keys?: LayerKey[]): void
}

export interface Writer {
  readonly context?: unknown
  /** Goes with the word to other processes. Undefined for a copy, of which none need hear. */
  readonly origin?: string
  /** The term of a store that several processes share, and that this writer sees to for all of them. */
  readonly store?: string
}

/** Hears of changes that were made in a layer which several machines share. */
export interface Listener {
  changed(origin: string, keys: LayerKey[], store: unknown): void
  cleared(origin: string, prefix: string | undefined): void
  /** From now until `deaf`, no change is missed. */
  listening(): void
  deaf(error: unknown): void
}

export interface Driver {
  readonly kind: string
  /** Who sees the same entries and the same holds. */
  readonly scope: 'process' | 'machine' | 'fleet'
  readonly writable: boolean
  /** It cannot take away what it has been given. */
  readonly keepsAll?: boolean
  /** Once entries are encoded, what fails the write of one would fail any other's. It ignores `context`. */
  readonly failsAsOne?: boolean
  /** The layer's own limit on a life, as of the last `hold`. 0 is none. */
  readonly ttl: number
  /** A shared layer's term, as of the last `hold`. */
  readonly term?: string
  /** A read of one key, for a layer that answers at once or has a timeout of its own. */
  readonly get?: (key: LayerKey) => Soon<unknown>
  readonly has?: (keys: LayerKey[], context: unknown) => Soon<boolean[]>
  /** Throws if the layer cannot keep it. */
  encode(key: LayerKey, value: unknown): unknown
  /** An Error stands for a value that cannot be decoded. */
  read(keys: LayerKey[], timed: boolean, context: unknown): Soon<Array<Found | Error | undefined>>
  hold(keys: LayerKey[], mode: HoldMode, lockMs: number): Soon<Hold>
  write(
    changes: Change[],
    condition: Condition,
    hold: Hold | undefined,
    by: Writer,
  ): Soon<Written[]>
  /** These two may take many steps, each of which they time with `step`. */
  clear(prefix: string | undefined, by: Writer, step: Step): Promise<unknown>
  size(prefix: string | undefined, step: Step): Promise<number | undefined>
  readonly incr?: (key: LayerKey, amount: number, ttl: number, by: Writer) => Promise<number>
  /** Makes it mark what it stores from now on. Returns what deletes just the entries with that mark. */
  markCopies?(mark: string): (step: Step) => Promise<unknown>
  /** Returns a name for the source of the changes, the same in every process. */
  listen?(listener: Listener): string
  close?(): Promise<void>
}
