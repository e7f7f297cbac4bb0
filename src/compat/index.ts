/**
 * lru-cache-for-clusters-as-promised 1.5 to 1.7, on hivecache. docs/migrating.md lists where the two
 * differ.
 */
import cluster from 'node:cluster'
import { isMainThread } from 'node:worker_threads'
import { type CacheError, isUnanswered, messageOf, warn } from '../common/errors.js'
import { chooseTarget } from '../wiring/choose-target.js'
import { openClient } from '../wiring/connect.js'
import { host } from '../wiring/host.js'
import { DirectChannel } from '../worker/internal.js'
import { Commands, type Dumped, execute } from './commands.js'
import { type Options, toSettings } from './options.js'
import { localPort, remotePort } from './port.js'
import { allViews, type View, viewOf } from './views.js'

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as the old package's types have it
type Value = any

/** Under PM2's cluster mode the primary is PM2 itself. */
const hasOwnPrimary = (): boolean => process.env.exec_mode !== 'cluster_mode'

// To load the old package in the primary was enough, so it must be here.
if (isMainThread && cluster.isPrimary) host()

const warned = new Set<string>()

export const init = (): boolean => true

/** The type parameters are the kinds of value that it holds. */
export default class LRUCacheForClustersAsPromised<A = Value, B = never, C = never, D = never> {
  readonly namespace: string
  readonly timeout: number
  failsafe: 'resolve' | 'reject'
  parse: (text: string) => Value
  stringify: (value: Value) => string

  readonly #commands: Commands
  readonly #local: boolean

  constructor(options: Options = {}) {
    this.namespace = options.namespace || 'default'
    this.timeout = options.timeout || 100
    this.failsafe = options.failsafe === 'reject' ? 'reject' : 'resolve'
    this.parse = options.parse || JSON.parse
    this.stringify = options.stringify || JSON.stringify
    const settings = toSettings(options)
    warnOfFunctions(options)

    const target = chooseTarget(hasOwnPrimary() ? { mode: 'cluster' } : {})
    const client = openClient(
      {
        namespace: String(this.namespace),
        timeout: this.timeout > 0 ? Number(this.timeout) : 1,
        // A primary is there from the start or not at all. A daemon must first be started.
        connectTimeout: target.mode === 'daemon' ? undefined : 0,
        failsafe: 'reject',
      },
      target,
    )
    const { channel } = client
    channel
      .declare(settings, { maxSize: Infinity })
      .catch((error: CacheError) => warn(error.code, messageOf(error)))
    const port = channel instanceof DirectChannel ? localPort(channel.session) : remotePort(client)
    this.#local = port.local
    this.#commands = new Commands(port, () => (port.local ? this.getCache() : this))
  }

  static readonly init = init

  /** Resolves once the namespace exists. */
  static async getInstance(options?: Options): Promise<LRUCacheForClustersAsPromised> {
    const cache = new LRUCacheForClustersAsPromised({ ...options })
    await cache.length()
    return cache
  }

  /** Only in the primary. */
  static getAllCaches(): Record<string, View> {
    if (cluster.isWorker) throw notInPrimary()
    return allViews
  }

  /** Only in the primary. */
  getCache(): View {
    if (!this.#local) throw notInPrimary()
    return viewOf(String(this.namespace))
  }

  /** Runs a method of lru-cache 6 by its name. */
  async execute(command: string, ...args: unknown[]): Promise<Value> {
    try {
      return await execute(this.#commands, command, args)
    } catch (cause) {
      if (!isUnanswered(cause)) throw cause
      if (this.failsafe !== 'reject') return warnIfUnreachable(cause)
      throw Object.assign(new Error('Timed out in isFailed()', { cause }), { code: cause.code })
    }
  }

  set(key: unknown, value: A | B | C | D, maxAge?: number): Promise<Value> {
    return this.execute('set', key, value, maxAge)
  }

  get(key: unknown): Promise<A | B | C | D | string | number> {
    return this.execute('get', key)
  }

  async setObject(key: unknown, value: unknown, maxAge?: number): Promise<Value> {
    return this.execute('set', key, this.stringify(value), maxAge)
  }

  async getObject(key: unknown): Promise<Value> {
    const text = (await this.execute('get', key)) as string | undefined
    return text ? this.parse(text) : undefined
  }

  del(key: unknown): Promise<void> {
    return this.execute('del', key)
  }

  mGet(keys: readonly unknown[]): Promise<Record<string, Value>> {
    return this.execute('mGet', keys)
  }

  mSet(pairs: object, maxAge?: number): Promise<void> {
    return this.execute('mSet', pairs, maxAge)
  }

  async mGetObjects(keys: readonly unknown[]): Promise<Record<string, Value>> {
    const texts = (await this.execute('mGet', keys)) as Record<string, string>
    if (!texts) return texts
    const found = Object.entries(texts).filter(([, text]) => text !== undefined)
    return mapValues(found, this.parse)
  }

  async mSetObjects(pairs: object, maxAge?: number): Promise<void> {
    await this.execute('mSet', mapValues(Object.entries(pairs), this.stringify), maxAge)
  }

  mDel(keys: readonly unknown[]): Promise<void> {
    return this.execute('mDel', keys)
  }

  peek(key: unknown): Promise<A | B | C | D | string | number> {
    return this.execute('peek', key)
  }

  has(key: unknown): Promise<boolean> {
    return this.execute('has', key)
  }

  incr(key: unknown, amount?: number): Promise<number> {
    return this.execute('incr', key, amount)
  }

  decr(key: unknown, amount?: number): Promise<number> {
    return this.execute('decr', key, amount)
  }

  reset(): Promise<void> {
    return this.execute('reset')
  }

  keys(): Promise<Value[]> {
    return this.execute('keys')
  }

  values(): Promise<Value[]> {
    return this.execute('values')
  }

  dump(): Promise<Dumped[]> {
    return this.execute('dump')
  }

  prune(): Promise<void> {
    return this.execute('prune')
  }

  length(): Promise<number> {
    return this.execute('length')
  }

  itemCount(): Promise<number> {
    return this.execute('itemCount')
  }

  /** @deprecated Use `allowStale`. */
  stale(stale?: boolean): Promise<boolean> {
    return this.allowStale(stale)
  }

  allowStale(stale?: boolean): Promise<boolean> {
    return this.execute('allowStale', stale)
  }

  max(max?: number): Promise<number> {
    return this.execute('max', max)
  }

  maxAge(maxAge?: number): Promise<number> {
    return this.execute('maxAge', maxAge)
  }
}

function mapValues<T>(
  pairs: Array<[string, T]>,
  map: (value: T) => unknown,
): Record<string, unknown> {
  return Object.fromEntries(pairs.map(([key, value]) => [key, map(value)]))
}

function notInPrimary(): Error {
  return new Error(
    'LRUCacheForClustersAsPromised.getAllCaches() should only be called from the master thread.',
  )
}

function warnOnce(code: string, message: string): void {
  if (!warned.has(code)) warn(code, message)
  warned.add(code)
}

/** A primary that never loaded the package must not pass for a cache that always misses. */
function warnIfUnreachable({ code, message, outcome }: CacheError): undefined {
  if (code !== 'ERR_CACHE_TIMEOUT' && outcome === 'not-sent') warnOnce(code, message)
}

/** The old package documents these as missing, yet passed them on in a primary. */
function warnOfFunctions({
  length,
  dispose,
}: Options & { length?: unknown; dispose?: unknown }): void {
  if (cluster.isWorker || ![length, dispose].some((it) => typeof it === 'function')) return
  warnOnce(
    'HIVECACHE_COMPAT',
    'hivecache/compat ignores the options length and dispose. SharedCache has sizeCalculation and dispose.',
  )
}
