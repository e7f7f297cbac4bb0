/** The primary's namespaces as synchronous objects in the shape of lru-cache 6. */
import type { DirectSession } from '../protocol/direct.js'
import { host } from '../wiring/host.js'
import { Commands, type Dumped, execute, type Hit } from './commands.js'
import { toMax, toTTL } from './options.js'
import { localPort } from './port.js'

/* eslint-disable @typescript-eslint/no-explicit-any -- as the old package's types have it */
export interface View {
  max: number
  maxAge: number
  allowStale: boolean
  readonly length: number
  readonly itemCount: number
  get(key: unknown): any
  peek(key: unknown): any
  has(key: unknown): boolean
  set(key: unknown, value: unknown, maxAge?: number): boolean
  del(key: unknown): void
  pop(): Hit | null
  reset(): void
  prune(): void
  keys(): any[]
  values(): any[]
  dump(): Dumped[]
  dumpLru(): Hit[]
  load(dump: readonly Dumped[]): void
  forEach(visit: (value: any, key: any, cache: View) => void, thisArg?: unknown): void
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
    if (result instanceof Promise) owner.finishWork()
    return result
  }
  const view = {}
  const commands = new Commands(localPort({ run }), () => view)
  // A command gives a promise only for long work, which has no result and has been finished above.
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

/** Live, so that it gains the namespaces that workers make later. */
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
