/** The primary's namespaces as synchronous objects in the shape of lru-cache 6. */
import type { DirectSession } from '../protocol/direct.js'
import { host } from '../wiring/host.js'
import { Commands, type Dumped, execute, type Hit } from './commands.js'
import { toMax, toTTL } from './options.js'
import { localPort } from './port.js'

/* eslint-disable @typescript-eslint/no-explicit-any -- as the old package's types have it */
/** A namespace as a synchronous object with the methods of lru-cache 6. Only the primary has these. */
export interface View {
  /** The most entries, or `Infinity`. Assign 0 for no limit. */
  max: number
  /** The TTL of later writes, in milliseconds, or 0 for none. */
  maxAge: number
  /** Whether a read returns an expired value once before it is removed. */
  allowStale: boolean
  /** The number of entries, the same as `itemCount`. */
  readonly length: number
  /** The number of entries. */
  readonly itemCount: number
  /** Returns the key's value, or `undefined`, and marks the key as recently used. */
  get(key: unknown): any
  /** Like `get`, but does not mark the key as recently used. */
  peek(key: unknown): any
  /** Whether the key has an unexpired entry. */
  has(key: unknown): boolean
  /** Stores a value for `maxAge` milliseconds (default: the cache's). Returns whether it was stored. */
  set(key: unknown, value: unknown, maxAge?: number): boolean
  /** Deletes the key. */
  del(key: unknown): void
  /** Removes and returns the least recently used entry, or returns `null` if there is none. */
  pop(): Hit | null
  /** Deletes every entry. */
  reset(): void
  /** Drops the expired entries. */
  prune(): void
  /** The keys, most recently used first, including expired ones that have not been dropped yet. */
  keys(): any[]
  /** The values, in the order of `keys()`. */
  values(): any[]
  /** The unexpired entries, in the format that `load` takes. */
  dump(): Dumped[]
  /** All the entries as an array, most recently used first. */
  dumpLru(): Hit[]
  /** Replaces all the entries with those of a dump. */
  load(dump: readonly Dumped[]): void
  /** Calls `visit` for each entry, most recently used first, and drops the expired entries. */
  forEach(visit: (value: any, key: any, cache: View) => void, thisArg?: unknown): void
  /** Like `forEach`, but least recently used first. */
  rforEach(visit: (value: any, key: any, cache: View) => void, thisArg?: unknown): void
}
/* eslint-enable @typescript-eslint/no-explicit-any */

// prettier-ignore
const METHODS = [
  'get', 'peek', 'has', 'set', 'del', 'pop', 'reset', 'prune', 'keys', 'values', 'dump', 'dumpLru', 'load', 'forEach', 'rforEach',
] as const satisfies ReadonlyArray<keyof View & keyof Commands>

const SETTERS: Record<string, ((value: unknown) => unknown) | undefined> = {
  max: toMax,
  maxAge: toTTL,
  allowStale: Boolean,
  length: undefined,
  itemCount: undefined,
}

const views = new Map<string, View>()

export function viewOf(namespace: string): View {
  let view = views.get(namespace)
  if (!view) views.set(namespace, (view = makeView(namespace)))
  return view
}

function makeView(namespace: string): View {
  const { owner } = host()
  const session = owner.openDirect(namespace, () => {})
  const run: DirectSession['run'] = (op, args) => {
    const result = session.run(op, args)
    if (!(result instanceof Promise)) return result
    owner.finishWork()
    // The size was waiting for another client's long work, which has now ended.
    return op === 'size' ? session.run(op, args) : result
  }
  const view = {}
  const commands = new Commands(localPort({ run }), () => view)
  // A command returns a promise only for long work, which has no result and which `run` has already
  // finished. From `get` or `peek`, a promise is the stored value itself.
  const call = (name: string, ...args: unknown[]): unknown => {
    const result = execute(commands, name, args)
    return result instanceof Promise && name !== 'get' && name !== 'peek' ? undefined : result
  }
  for (const name of METHODS) {
    const value = (...args: unknown[]): unknown => call(name, ...args)
    Object.defineProperty(view, name, { value, writable: true, configurable: true })
  }
  for (const [name, convert] of Object.entries(SETTERS)) {
    const set = convert && ((value: unknown) => void call(name, convert(value)))
    Object.defineProperty(view, name, { get: () => call(name), set, enumerable: true })
  }
  return view as View
}

const names = (): string[] =>
  [...host().owner.namespaces.values()].filter((each) => each.exists).map((each) => each.name)
const find = (name: string | symbol): View | undefined =>
  host().owner.namespaces.get(name as string)?.exists ? viewOf(name as string) : undefined

/** The views by namespace. It is a proxy, so that it also shows namespaces that workers create later. */
export const allViews = new Proxy<Record<string, View>>(
  {},
  {
    ownKeys: names,
    has: (plain, name) => find(name) !== undefined || name in plain,
    get: (plain, name) => find(name) ?? (Reflect.get(plain, name) as unknown),
    getOwnPropertyDescriptor(_plain, name) {
      const value = find(name)
      return value && { value, enumerable: true, configurable: true }
    },
  },
)
