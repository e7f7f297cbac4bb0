/** Drives Redis. A hold is a lock beside the value, which every write of the key removes. */
import { randomBytes } from 'node:crypto'
import { CacheError, messageOf, show } from '../common/errors.js'
import type { HoldMode } from '../common/holds.js'
import { MAX_TIMER } from '../common/limits.js'
import { clearInterval, setInterval, within } from '../common/timers.js'
import type {
  Driver,
  Found,
  Hold,
  KeyWrite,
  Listener,
  WithTimeout,
  Writer,
} from '../layers/drivers/driver.js'
import type { LayerKey } from '../layers/options.js'
import type { Condition, Written } from '../protocol/holds.js'
import type { ClassList } from '../protocol/values/classes.js'
import { Codec, type Serializer } from '../protocol/values/codec.js'
import type { RedisConnector, Send } from './connectors.js'
import {
  changeMessage,
  channelOf,
  clearMessage,
  fromText,
  keysOf,
  patternsOf,
  toText,
} from './format.js'
import { EXTEND, HOLDER, INCR, LOCK, READ, WRITE } from './scripts.js'
import { Subscription } from './subscription.js'

/** The most keys in one run of a script. Redis serves no other client while a script runs. */
const PAGE = 500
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

const wholeMs = (ms: number): string => String(Math.min(Math.max(Math.floor(ms), 1), 2 ** 48))

export class RedisDriver implements Driver {
  readonly kind = 'redis'
  readonly scope = 'fleet'
  readonly writable = true
  readonly ttl = 0
  readonly canBatch: boolean

  readonly #connector: RedisConnector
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
    this.#connector = connector
    this.#settings = settings
    this.#codec = new Codec(settings)
    this.#channel = channelOf(settings.prefix)
  }

  encode(_key: LayerKey, value: unknown): string {
    return toText(this.#codec.encode(value))
  }

  async read(keys: LayerKey[]): Promise<Array<Found | Error | undefined>> {
    const start = performance.now()
    const replies = await this.#run(
      READ,
      keys,
      (key) => key,
      () => [],
    )
    return keys.map((key, i) => {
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
    const replies = await this.#run(
      LOCK,
      keys,
      (key) => key,
      () => [token, wholeMs(lockTimeout), mode],
    )
    const now = performance.now()
    const clocks = new Map(
      keys.flatMap((key, i) => (replies[i] ? [[key, (replies[i] as number) - now] as const] : [])),
    )
    const locked = new Set(clocks.keys())
    const extend = (some: LayerKey[], ms: string): void => {
      if (some.length === 0) return
      // A failure is ignored, because the locks then expire by themselves.
      const done = (): boolean => this.#extending.delete(request)
      const request = this.#run(
        EXTEND,
        some,
        (key) => key,
        () => [token, ms],
      ).then(done, done)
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
      (
        await this.#run(
          HOLDER,
          [key],
          () => key,
          () => [],
        )
      )[0] === token
    return { token, locked, clocks, has: (key) => clocks.has(key), isIntact, release }
  }

  async write(
    changes: KeyWrite[],
    condition: Condition,
    hold: Hold | undefined,
    { origin, storeGeneration }: Writer,
  ): Promise<Written[]> {
    const { token = '', locked, clocks } = (hold ?? {}) as Partial<RedisHold>
    const now = performance.now()
    // Send an absolute deadline if the server's clock is known. A write that is delayed on its way then
    // cannot outlive the entry that it was copied from.
    const expiryOf = ({ key, deadline }: KeyWrite): string => {
      const clock = clocks?.get(key)
      if (deadline === Infinity) return '0'
      return clock === undefined ? wholeMs(deadline - now) : `@${wholeMs(deadline + clock)}`
    }
    const written = await this.#run(
      WRITE,
      changes,
      ({ key }) => key,
      (page) => [
        token,
        condition,
        this.#channel,
        origin === undefined
          ? ''
          : changeMessage(
              origin,
              page.map(({ key }) => key),
              storeGeneration,
            ),
        ...page.flatMap((change) => [
          (change.stored as string | undefined) ?? '',
          expiryOf(change),
        ]),
      ],
    )
    return changes.map((change, i) => {
      locked?.delete(change.key)
      change.version = Number(written[2 * i + 1])
      return written[2 * i] as Written
    })
  }

  async incr(key: LayerKey, amount: number, ttl: number, { origin = '' }: Writer): Promise<number> {
    const args = [
      String(amount),
      ttl ? wholeMs(ttl) : '0',
      this.#channel,
      changeMessage(origin, [key]),
    ]
    const [count] = await this.#run(
      INCR,
      [key],
      () => key,
      () => args,
    )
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
    const connector = this.#connector
    const remove = (names: string[]): Promise<unknown> =>
      Promise.all(
        (connector.isCluster ? names.map((name) => [name]) : [names]).map((some) =>
          connector.send(some[0], ['UNLINK', ...some]),
        ),
      )
    try {
      for (const pattern of patternsOf(this.#settings.prefix, start))
        await this.#scan(pattern, withTimeout, remove)
    } finally {
      // Publish after a failure too, because some keys may already have been deleted.
      const message = clearMessage(origin, start)
      await withTimeout(async () =>
        (await connector.servers())[0](['PUBLISH', this.#channel, message]),
      )
    }
  }

  async size(start: string | undefined, withTimeout: WithTimeout): Promise<number> {
    // SCAN may give a key twice.
    const names = new Set<string>()
    await this.#scan(
      patternsOf(this.#settings.prefix, start)[1],
      this.#redacting(withTimeout),
      (some) => some.forEach((name) => names.add(name)),
    )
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
    this.#subscription?.close()
    for (const release of this.#releases) release()
    await within(CLOSE_MS, Promise.all(this.#extending))
    this.#connector.close()
  }

  /** Runs a script on each page of the items, and joins the replies. */
  async #run<T>(
    script: string,
    items: T[],
    keyOf: (item: T) => LayerKey,
    argsFor: (page: T[]) => string[],
  ): Promise<unknown[]> {
    const size = this.#connector.isCluster ? 1 : PAGE
    const replies = []
    try {
      for (let from = 0; from < items.length; from += size) {
        const page = items.slice(from, from + size)
        const names = page.flatMap((item) => keysOf(this.#settings.prefix, keyOf(item)))
        // EVALSHA needs a retry if the server lacks the script, and a later write could overtake that.
        replies.push(
          this.#connector.send(names[0], [
            'EVAL',
            script,
            String(names.length),
            ...names,
            ...argsFor(page),
          ]),
        )
      }
      return (await Promise.all(replies)).flat()
    } catch (error) {
      throw this.#connector.redact(error)
    }
  }

  async #scan(
    pattern: string,
    withTimeout: WithTimeout,
    visit: (names: string[]) => unknown,
  ): Promise<void> {
    const scanOne = async (send: Send): Promise<void> => {
      let cursor = '0'
      do {
        const command = ['SCAN', cursor, 'MATCH', pattern, 'COUNT', '1000']
        const [next, names] = (await withTimeout(() => send(command))) as [string, string[]]
        if (names.length > 0) await withTimeout(() => visit(names))
        cursor = next
      } while (cursor !== '0')
    }
    await Promise.all((await withTimeout(() => this.#connector.servers())).map(scanOne))
  }

  #redacting(withTimeout: WithTimeout): WithTimeout {
    return (start) =>
      withTimeout(async () => {
        try {
          return await start()
        } catch (error) {
          throw this.#connector.redact(error)
        }
      })
  }
}
