/** Drives Redis. A hold is a lock beside the value, which every write of the key removes. */
import { randomBytes } from 'node:crypto'
import type {
  Change,
  Driver,
  Found,
  Hold,
  LayerKey,
  Listener,
  Step,
  Writer,
} from '../layers/driver.js'
import { Codec, type Serializer } from '../protocol/codec.js'
import { CacheError, messageOf, show } from '../protocol/errors.js'
import type { Condition, HoldMode, Written } from '../protocol/holds.js'
import { MAX_TIMER } from '../protocol/limits.js'
import { clearInterval, setInterval } from '../protocol/timers.js'
import type { Connector, Send } from './connectors.js'
import {
  changeMessage,
  channelOf,
  clearMessage,
  fromText,
  keysOf,
  patternsOf,
  toText,
} from './format.js'
import { EXTEND, INCR, LOCK, READ, WRITE } from './scripts.js'
import { Subscription } from './subscription.js'

/** Keys in one script, during which Redis serves nobody else. */
const PAGE = 500

interface Settings {
  readonly prefix: string
  readonly serializer: Serializer | undefined
  readonly lockTimeout: number
}

interface RedisHold extends Hold {
  readonly token: string
  /** The locks that have yet to be ended. */
  readonly locked: Set<LayerKey>
}

const wholeMs = (ms: number): string => String(Math.min(Math.max(Math.floor(ms), 1), 2 ** 48))

export class RedisDriver implements Driver {
  readonly kind = 'redis'
  readonly scope = 'fleet'
  readonly writable = true
  readonly ttl = 0

  readonly #connector: Connector
  readonly #settings: Settings
  readonly #codec: Codec
  readonly #channel: string
  #subscription: Subscription | undefined

  constructor(connector: Connector, settings: Settings) {
    this.#connector = connector
    this.#settings = settings
    this.#codec = new Codec(settings.serializer)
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

  /** Its locks are renewed for as long as this process runs and has not released them. */
  async hold(keys: LayerKey[], mode: HoldMode): Promise<RedisHold> {
    const token = keys.length > 0 ? randomBytes(12).toString('hex') : ''
    const { lockTimeout } = this.#settings
    const replies = await this.#run(
      LOCK,
      keys,
      (key) => key,
      () => [token, wholeMs(lockTimeout), mode],
    )
    const granted = new Set(keys.filter((_key, i) => replies[i] === 1))
    const locked = new Set(granted)
    const extend = (some: LayerKey[], ms: string): void =>
      // If it fails, they run out.
      void this.#run(
        EXTEND,
        some,
        (key) => key,
        () => [token, ms],
      ).catch(() => {})
    const renew = (): void => extend([...locked], wholeMs(lockTimeout))
    const renewal =
      locked.size > 0 ? setInterval(renew, Math.min(lockTimeout / 3, MAX_TIMER)).unref() : undefined
    const release = (some = [...locked]): void => {
      extend(
        some.filter((key) => locked.delete(key)),
        '0',
      )
      if (locked.size === 0) clearInterval(renewal)
    }
    return { token, locked, has: (key) => granted.has(key), release }
  }

  async write(
    changes: Change[],
    condition: Condition,
    hold: Hold | undefined,
    { origin }: Writer,
  ): Promise<Written[]> {
    const { token = '', locked } = (hold ?? {}) as Partial<RedisHold>
    const now = performance.now()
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
            ),
        ...page.flatMap(({ stored, deadline }) => [
          (stored as string | undefined) ?? '',
          deadline === Infinity ? '0' : wholeMs(deadline - now),
        ]),
      ],
    )
    for (const { key } of changes) locked?.delete(key)
    return written as Written[]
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
   * The locks go first. Otherwise: the scan passes k's place, a compute that began before the clear
   * stores k and ends its own lock, and the scan finds neither.
   */
  async clear(start: string | undefined, { origin = '' }: Writer, timed: Step): Promise<void> {
    const step = this.#redacting(timed)
    const connector = this.#connector
    const remove = (names: string[]): Promise<unknown> =>
      Promise.all(
        (connector.isCluster ? names.map((name) => [name]) : [names]).map((some) =>
          connector.send(some[0], ['UNLINK', ...some]),
        ),
      )
    try {
      for (const pattern of patternsOf(this.#settings.prefix, start))
        await this.#scan(pattern, step, remove)
    } finally {
      // Also after a failure, when some have gone.
      const message = clearMessage(origin, start)
      await step(async () => (await connector.servers())[0](['PUBLISH', this.#channel, message]))
    }
  }

  async size(start: string | undefined, step: Step): Promise<number> {
    // SCAN may give a key twice.
    const names = new Set<string>()
    await this.#scan(patternsOf(this.#settings.prefix, start)[1], this.#redacting(step), (some) =>
      some.forEach((name) => names.add(name)),
    )
    return names.size
  }

  listen(listener: Listener): string {
    this.#subscription = new Subscription(this.#connector, this.#channel, listener)
    return this.#channel
  }

  close(): void {
    this.#subscription?.close()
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
        // Not EVALSHA, whose retry on a server that lacks the script would let a later write overtake.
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

  async #scan(pattern: string, step: Step, visit: (names: string[]) => unknown): Promise<void> {
    const scanOne = async (send: Send): Promise<void> => {
      let cursor = '0'
      do {
        const command = ['SCAN', cursor, 'MATCH', pattern, 'COUNT', '1000']
        const [next, names] = (await step(() => send(command))) as [string, string[]]
        if (names.length > 0) await step(() => visit(names))
        cursor = next
      } while (cursor !== '0')
    }
    await Promise.all((await step(() => this.#connector.servers())).map(scanOne))
  }

  #redacting(step: Step): Step {
    return (start) =>
      step(async () => {
        try {
          return await start()
        } catch (error) {
          throw this.#connector.redact(error)
        }
      })
  }
}
