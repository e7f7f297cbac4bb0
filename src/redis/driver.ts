/** Drives Redis. A hold is a lock beside the value, which every write of the key removes. */
import { randomBytes } from 'node:crypto'
import { allEnded } from '../common/all-ended.js'
import { CacheError, messageOf, show } from '../common/errors.js'
import type { HoldMode } from '../common/holds.js'
import { MAX_TIMER } from '../common/limits.js'
import { clearInterval, setInterval, within } from '../common/timers.js'
import type {
  Driver,
  Found,
  Hold,
  KeyWrite,
  Limits,
  Listener,
  WithTimeout,
  WriteResults,
  Writer,
} from '../layers/drivers/driver.js'
import type { LayerKey } from '../layers/options.js'
import { type Condition, Written } from '../protocol/holds.js'
import type { ClassList } from '../values/classes.js'
import { Codec, type Serializer } from '../values/codec.js'
import type { Kind } from './cluster-health.js'
import type { RedisConnector, Send } from './connectors.js'
import {
  changeMessage,
  channelOf,
  clearMessage,
  fromText,
  lockOf,
  nameOf,
  patternsOf,
  toText,
} from './format.js'
import { writeInSteps } from './migration.js'
import { replyCodeOf } from './replies.js'
import { EXTEND, HOLDER, INCR, LOCK, READ, type Script, WRITE } from './scripts.js'
import { type Failures, Sender } from './sender.js'
import { Subscription } from './subscription.js'
import { Caller } from './topologies/caller.js'

const CLOSE_MS = 500

interface Settings {
  readonly prefix: string
  readonly serializer: Serializer | undefined
  readonly classes: ClassList | undefined
  readonly lockTimeout: number
}

interface RedisHold extends Hold {
  readonly token: string
  /** The keys whose locks have not been released yet. */
  readonly locked: Set<LayerKey>
  /** For each granted key, the offset from our clock to its server's. It errs towards earlier times. */
  readonly clocks: Map<LayerKey, number>
}

/** A script's replies, in the order of the items. An item that failed has none. */
interface Replies {
  readonly replies: unknown[]
  readonly failures: Failures | undefined
}

/** Runs one call under the layer's timeout, at which its caller leaves. */
type Timed = <T>(start: (caller: Caller) => T | Promise<T>) => Promise<T>

const itself = (key: LayerKey): LayerKey => key
const keyOfChange = ({ key }: KeyWrite): LayerKey => key

/** Names the keys that failed. Throws if they all failed with one error. */
function byKey(keys: LayerKey[], failures: Failures): Map<LayerKey, Error> {
  const errors = new Set(failures.values())
  if (failures.size === keys.length && errors.size === 1) throw [...errors][0]
  return new Map([...failures].map(([i, error]) => [keys[i], error]))
}

function throwFirst(failures: Failures | undefined): void {
  if (failures) throw [...failures.values()][0]
}

const wholeMs = (ms: number): string => String(Math.min(Math.max(Math.floor(ms), 1), 2 ** 48))

export class RedisDriver implements Driver {
  readonly kind = 'redis'
  readonly scope = 'fleet'
  readonly writable = true
  readonly ttl = 0
  readonly canBatch: boolean
  readonly isSharded: boolean

  readonly #connector: RedisConnector
  readonly #sender: Sender
  readonly #settings: Settings
  readonly #codec: Codec
  readonly #channel: string
  /** The `release` function of each hold that still has locks. */
  readonly #releases = new Set<() => void>()
  /** The pending requests that renew or release locks. */
  readonly #extending = new Set<Promise<unknown>>()
  #subscription: Subscription | undefined

  constructor(connector: RedisConnector, settings: Settings) {
    this.canBatch = !connector.isCluster
    this.isSharded = connector.isCluster
    this.#connector = connector
    const probeNames = [0, 1].map((key) => nameOf(settings.prefix, key))
    this.#sender = new Sender(connector, probeNames)
    this.#settings = settings
    this.#codec = new Codec({ ...settings, prefersJson: true })
    this.#channel = channelOf(settings.prefix)
  }

  setLimits(limits: Limits): void {
    this.#sender.setLimits(limits)
  }

  encode(_key: LayerKey, value: unknown): string {
    return toText(this.#codec.encode(value))
  }

  async read(keys: LayerKey[], timed: boolean): Promise<Array<Found | Error | undefined>> {
    const start = performance.now()
    const { replies, failures } = await (keys.length === 1 && !timed
      ? this.#get(keys[0])
      : this.#run(READ, 'read', keys, itself, () => []))
    const errors = failures && byKey(keys, failures)
    return keys.map((key, i) => {
      if (errors?.has(key)) return errors.get(key)
      const [text, left] = [replies[2 * i], replies[2 * i + 1] as number]
      if (typeof text !== 'string') return undefined
      try {
        // Redis rounds what is left up to a whole millisecond.
        return {
          value: fromText(text, this.#codec),
          deadline: left < 0 ? Infinity : start + left - 1,
        }
      } catch (error) {
        return new CacheError(
          'ERR_CACHE_DECODE',
          `The value of key ${show(key)} cannot be read: ${messageOf(error)}`,
        )
      }
    })
  }

  /** Locks the keys. The locks are renewed until they are released or this process ends. */
  async hold(keys: LayerKey[], mode: HoldMode): Promise<RedisHold> {
    const token = keys.length > 0 ? randomBytes(12).toString('hex') : ''
    const { lockTimeout } = this.#settings
    const args = [token, wholeMs(lockTimeout), mode]
    const { replies, failures } = await this.#run(LOCK, 'lock', keys, itself, () => args)
    // A lock that was granted but not confirmed is not renewed, so it expires.
    const errors = failures && byKey(keys, failures)
    const now = performance.now()
    const clocks = new Map(
      keys.flatMap((key, i) => (replies[i] ? [[key, (replies[i] as number) - now] as const] : [])),
    )
    const locked = new Set(clocks.keys())
    const extend = (some: LayerKey[], ms: string): void => {
      if (some.length === 0) return
      // A failure is ignored, because the locks then expire by themselves.
      const done = (): boolean => this.#extending.delete(request)
      const request = this.#run(EXTEND, 'guarded', some, itself, () => [token, ms]).then(done, done)
      this.#extending.add(request)
    }
    const renew = (): void => extend([...locked], wholeMs(lockTimeout))
    const renewal =
      locked.size > 0 ? setInterval(renew, Math.min(lockTimeout / 3, MAX_TIMER)).unref() : undefined
    const release = (some = [...locked]): void => {
      extend(
        some.filter((key) => locked.delete(key)),
        '0',
      )
      if (locked.size > 0) return
      clearInterval(renewal)
      this.#releases.delete(release)
    }
    if (locked.size > 0) this.#releases.add(release)
    const isIntact = async (key: LayerKey): Promise<boolean> =>
      (await this.#runOne(HOLDER, 'read', key, [])) === token
    const has = (key: LayerKey): boolean => clocks.has(key)
    return { token, locked, clocks, errors, has, isIntact, release }
  }

  async write(
    changes: KeyWrite[],
    condition: Condition,
    hold: Hold | undefined,
    { origin, storeGeneration }: Writer,
  ): Promise<WriteResults> {
    const { token = '', locked, clocks } = (hold ?? {}) as Partial<RedisHold>
    const now = performance.now()
    // Send an absolute deadline if the server's clock is known. A write that is delayed on its way then
    // cannot outlive the entry that it was copied from.
    const expiryOf = ({ key, deadline }: KeyWrite): string => {
      const clock = clocks?.get(key)
      if (deadline === Infinity) return '0'
      return clock === undefined ? wholeMs(deadline - now) : `@${wholeMs(deadline + clock)}`
    }
    const argsFor = (page: KeyWrite[]): string[] => {
      const keys = page.map(keyOfChange)
      const message = origin === undefined ? '' : changeMessage(origin, keys, storeGeneration)
      const args = [token, condition, this.#channel, message]
      for (const change of page)
        args.push((change.stored as string | undefined) ?? '', expiryOf(change))
      return args
    }
    const kind = condition === 'if-held' ? 'guarded' : 'write'
    const { replies, failures } = await this.#run(WRITE, kind, changes, keyOfChange, argsFor)
    const errors = failures && byKey(changes.map(keyOfChange), failures)
    const written = changes.map((change, i) => {
      if (errors?.has(change.key)) return Written.refused
      locked?.delete(change.key)
      change.version = Number(replies[2 * i + 1])
      return replies[2 * i] as Written
    })
    return errors ? Object.assign(written, { errors }) : written
  }

  async incr(key: LayerKey, amount: number, ttl: number, { origin = '' }: Writer): Promise<number> {
    const args = [
      String(amount),
      ttl ? wholeMs(ttl) : '0',
      this.#channel,
      changeMessage(origin, [key]),
    ]
    const count = await this.#runOne(INCR, 'write', key, args)
    if (count !== undefined) return Number(count)
    throw new CacheError(
      'ERR_CACHE_NOT_A_NUMBER',
      `Cannot count with key ${show(key)}: its value or the sum is not a finite number.`,
    )
  }

  /**
   * Deletes the locks before the values. Otherwise: the scan passes k's place, a compute that began
   * before the clear stores k and releases its own lock, and the scan finds neither.
   */
  async clear(
    start: string | undefined,
    { origin = '' }: Writer,
    timed: WithTimeout,
  ): Promise<void> {
    const withTimeout = this.#redacting(timed)
    this.#sender.cancelRetries()
    let hasDeleted = false
    const remove = async (items: string[]): Promise<void> => {
      hasDeleted = true
      const command = (names: string[]): string[] => ['UNLINK', ...names]
      throwFirst(
        await this.#sender.send({ kind: 'write', items, nameOf: String, command }, () => {}),
      )
    }
    const servers = await withTimeout(() => this.#connector.servers())
    const failed = new Map<Send | undefined, unknown>()
    for (const pattern of patternsOf(this.#settings.prefix, start)) {
      const clearOne = (send: Send): Promise<unknown> =>
        this.#scan(send, pattern, withTimeout, remove).catch((error) => failed.set(send, error))
      await Promise.all(servers.filter((send) => !failed.has(send)).map(clearOne))
      if (!this.isSharded || failed.size > 0) continue
      // A key may have migrated from a node whose scan had yet to reach it, to one whose scan had passed it.
      await withTimeout(() => this.#connector.servers(true)).then(
        (again) => Promise.all(again.map(clearOne)),
        (error) => failed.set(undefined, error),
      )
    }
    // Publish after a failure too, because some keys may already have been deleted.
    const announcer = servers.find((send) => !failed.has(send)) ?? servers[0]
    const publish = ['PUBLISH', this.#channel, clearMessage(origin, start)]
    // A node that hangs may yet run its deletion, so it gets a message of its own to send after that.
    if (hasDeleted)
      for (const send of failed.keys()) if (send !== announcer) send?.(publish).catch(() => {})
    // The message about a deletion is still sent when its caller has left.
    await withTimeout((caller) => announcer(publish, hasDeleted ? undefined : caller))
    if (failed.size > 0) throw [...failed.values()][0]
  }

  async size(start: string | undefined, timed: WithTimeout): Promise<number> {
    const withTimeout = this.#redacting(timed)
    const [, pattern] = patternsOf(this.#settings.prefix, start)
    // SCAN may give a key twice.
    const names = new Set<string>()
    const add = (some: string[]): void => some.forEach((name) => names.add(name))
    const servers = await withTimeout(() => this.#connector.servers(true))
    await allEnded(servers.map((send) => this.#scan(send, pattern, withTimeout, add)))
    return names.size
  }

  listen(listener: Listener): string {
    this.#subscription = new Subscription(this.#connector, this.#channel, listener)
    return this.#channel
  }

  /**
   * Releases all locks before disconnecting, so that other processes need not wait for them to expire.
   */
  async close(): Promise<void> {
    this.#sender.close()
    this.#subscription?.close()
    for (const release of this.#releases) release()
    await within(CLOSE_MS, Promise.all(this.#extending))
    this.#connector.close()
  }

  /** Reads one value without its TTL, and replies as READ does. */
  async #get(key: LayerKey): Promise<Replies> {
    const replies: unknown[] = [undefined, -1]
    const items = [nameOf(this.#settings.prefix, key)]
    const failures = await this.#sender.send<string>(
      { kind: 'read', items, nameOf: String, command: ([name]) => ['GET', name] },
      (text) => (replies[0] = text),
    )
    const isForeign = failures && replyCodeOf(failures.get(0)) === 'WRONGTYPE'
    return { replies, failures: isForeign ? undefined : failures }
  }

  /** Runs a script on each page of the items, and joins the replies. */
  async #run<T>(
    script: Script,
    kind: Kind,
    items: T[],
    keyOf: (item: T) => LayerKey,
    argsFor: (page: T[]) => string[],
  ): Promise<Replies> {
    const { prefix } = this.#settings
    const writes = script === WRITE || script === INCR
    const inSteps = writes ? writeInSteps : undefined
    const command = (page: T[], values: string[], inFull: boolean): string[] => {
      // EVALSHA needs a retry if the server lacks the script, and a later command could overtake that.
      // A write must keep its place, and so must the release of a lock.
      const args =
        inFull || kind === 'write' || script === EXTEND
          ? ['EVAL', script.text]
          : ['EVALSHA', script.digest]
      args.push(String(writes ? 2 * values.length : values.length))
      for (const name of values) {
        if (writes || script === READ) args.push(name)
        if (script !== READ) args.push(lockOf(name))
      }
      return args.concat(argsFor(page))
    }
    const replies: unknown[] = []
    const failures = await this.#sender.send(
      { kind, items, nameOf: (item) => nameOf(prefix, keyOf(item)), command, inSteps },
      (reply, from, count) => {
        const values = reply as unknown[]
        const offset = from * (values.length / count)
        for (let i = 0; i < values.length; i++) replies[offset + i] = values[i]
      },
    )
    return { replies, failures }
  }

  async #runOne(script: Script, kind: Kind, key: LayerKey, args: string[]): Promise<unknown> {
    const { replies, failures } = await this.#run(script, kind, [key], itself, () => args)
    throwFirst(failures)
    return replies[0]
  }

  async #scan(
    send: Send,
    pattern: string,
    withTimeout: Timed,
    visit: (names: string[]) => unknown,
  ): Promise<void> {
    let cursor = '0'
    do {
      const command = ['SCAN', cursor, 'MATCH', pattern, 'COUNT', '1000']
      const [next, names] = (await withTimeout((caller) => send(command, caller))) as [
        string,
        string[],
      ]
      if (names.length > 0) await withTimeout(() => visit(names))
      cursor = next
    } while (cursor !== '0')
  }

  #redacting(withTimeout: WithTimeout): Timed {
    return (start) => {
      const caller = new Caller(this.#sender.timeoutError)
      return withTimeout(async () => {
        try {
          return await start(caller)
        } catch (error) {
          throw this.#connector.redact(error)
        }
      }).finally(() => caller.leave())
    }
  }
}
