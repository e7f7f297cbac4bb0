/** Drives a SharedCache. Its holds live in the owner, so they see the writes of every process. */
import { codeOf } from '../../common/errors.js'
import type { HoldMode } from '../../common/holds.js'
import type { Condition, Written } from '../../protocol/holds.js'
import type { WriteParams } from '../../protocol/messages.js'
import { isJson } from '../../protocol/values/codec.js'
import type { Stored } from '../../protocol/values/entry.js'
import { ASK, type Client, getMany, pages, pagesOf, ranges, sizeOf } from '../../worker/internal.js'
import type { LayerKey } from '../options.js'
import type {
  Driver,
  Found,
  Hold,
  KeyWrite,
  SharedEncoding,
  WithTimeout,
  Writer,
} from './driver.js'
import { FRESH_ONLY } from './in-memory.js'

interface EncodedEntry {
  value: Stored
  size: number | undefined
}

/** The keys of a hold that fit in one request. Each page has its own `holdId` in the owner. */
interface HeldPage {
  readonly holdId: number
  readonly keys: LayerKey[]
  /** When the owner's reply arrived, which is no earlier than when the owner took the hold. */
  answeredAt: number
  /** The owner ends a `write` hold by itself once no key is left to write. */
  readonly endsByItself: boolean
  left: number
}

interface SharedHold extends Hold {
  readonly pageOf: Map<LayerKey, HeldPage>
}

const failIn =
  (withTimeout: WithTimeout) =>
  (error: unknown): Promise<never> =>
    withTimeout(() => Promise.reject(error))

export class SharedDriver implements Driver {
  readonly kind = 'hivecache'
  readonly scope = 'machine'
  readonly writable = true
  readonly canBatch: boolean
  readonly lockSpace: object
  ttl: number
  generation: string | undefined

  readonly #client: Client
  #tags: string[] | undefined

  constructor(client: Client, timeout: number) {
    this.#client = client.rejecting(timeout)
    this.lockSpace = client.channel
    // The layered cache reports a layer's outages itself.
    this.#client.warnsOf = 'set-up'
    this.ttl = client.options.ttl ?? 0
    // A value kept by reference is not measured until it is written, so it could fail a whole batch.
    this.canBatch = client.clone || !client.channel.direct
  }

  get isPaused(): boolean {
    return this.#client.channel.ownerIsPaused
  }

  readonly get = (key: LayerKey): Promise<unknown> => this.#client.get(key, FRESH_ONLY)

  nearHit(key: LayerKey): Promise<unknown> | undefined {
    const client = this.#client
    try {
      client.checkOpen()
      const value = client.near ? client.near.fetch(client, key, FRESH_ONLY, 0) : ASK
      return value === ASK || value === undefined ? undefined : client.channel.resolve(value)
    } catch {
      // `get` meets the same error, and reports it as the layer's.
      return undefined
    }
  }

  encode(key: LayerKey, value: unknown, shared?: SharedEncoding): EncodedEntry {
    const stored = this.#client.encode(key, value)
    if (shared && typeof stored === 'string' && isJson(stored)) shared.json = stored
    return { value: stored, size: sizeOf(this.#client, key, value) }
  }

  async read(keys: LayerKey[], timed: boolean): Promise<Array<Found | undefined>> {
    const client = this.#client
    const start = performance.now()
    const values =
      keys.length === 1 ? [await this.get(keys[0])] : await getMany(client, keys, FRESH_ONLY)
    const found = async (value: unknown, i: number): Promise<Found | undefined> => {
      if (value === undefined) return undefined
      const left = timed ? await this.#remainingTTL(keys[i]) : Infinity
      return { value, deadline: start + left }
    }
    return Promise.all(values!.map(found))
  }

  async hold(keys: LayerKey[], mode: HoldMode, lockMs: number): Promise<SharedHold> {
    const client = this.#client
    const { channel } = client
    const pageOf = new Map<LayerKey, HeldPage>()
    const free = new Set<LayerKey>()
    const slices = keys.length > 0 ? ranges(keys).map(([from, to]) => keys.slice(from, to)) : [[]]
    const all = slices.map((keys): HeldPage => ({
      holdId: channel.newId(),
      keys,
      answeredAt: 0,
      left: keys.length,
      endsByItself: mode === 'write',
    }))
    const release = (some?: LayerKey[]): void => {
      if (keys.length === 0) return
      if (!some)
        return all.forEach(
          ({ holdId, left }) => left > 0 && channel.sendOneWay('letGo', [holdId, undefined]),
        )
      for (const key of some) channel.sendOneWay('letGo', [pageOf.get(key)?.holdId ?? 0, [key]])
    }
    let firstGeneration: string | undefined
    const take = async (page: HeldPage): Promise<void> => {
      const [granted, ttl, generation] = await client.callOrThrow('hold', [
        page.holdId,
        page.keys,
        mode,
        lockMs,
      ])
      page.answeredAt = performance.now()
      this.ttl = ttl
      this.generation = generation
      firstGeneration ??= generation
      page.keys.forEach((key, i) => pageOf.set(key, page) && granted[i] && free.add(key))
    }
    try {
      await Promise.all(all.map(take))
    } catch (error) {
      // The failed request may still reach the owner, which would then keep the hold.
      release()
      throw error
    }
    const isIntact = (key: LayerKey): Promise<boolean> =>
      client.callOrThrow('isHeld', [pageOf.get(key)?.holdId ?? 0, key])
    return { generation: firstGeneration, pageOf, has: (key) => free.has(key), isIntact, release }
  }

  async write(
    changes: KeyWrite[],
    condition: Condition,
    hold: Hold | undefined,
  ): Promise<Written[]> {
    const byPage = new Map<HeldPage | undefined, KeyWrite[]>()
    for (const change of changes) {
      const page = (hold as SharedHold | undefined)?.pageOf.get(change.key)
      if (!byPage.get(page)?.push(change)) byPage.set(page, [change])
    }
    const results = new Map<unknown, Written>()
    const sending = [...byPage].flatMap(([page, own]) => {
      const from = page?.answeredAt ?? performance.now()
      const values = own.map(({ stored }) => (stored as EncodedEntry | undefined)?.value)
      const params = own.map((change) => this.#paramsOf(change, from))
      return pagesOf([own.map(({ key }) => key), values, params]).map(async (writes) => {
        const holdId = page?.holdId ?? 0
        const [written] = await this.#client.callOrThrow('writeHeld', [
          ...writes,
          holdId,
          condition,
          false,
        ])
        if (page?.endsByItself) page.left -= written.length
        writes[0].forEach((key, i) => results.set(key, written[i]))
      })
    })
    await Promise.all(sending)
    return changes.map(({ key }) => results.get(key)!)
  }

  clear(prefix: string | undefined, _by: Writer, withTimeout: WithTimeout): Promise<unknown> {
    return this.#longWork<unknown>(withTimeout, (client) =>
      prefix === undefined
        ? client.callOrThrow('clear', [])
        : client.callOrThrow('deleteByPrefix', [prefix]),
    )
  }

  size(prefix: string | undefined, withTimeout: WithTimeout): Promise<number> {
    return this.#longWork(withTimeout, async (client) => {
      if (prefix === undefined) return client.callOrThrow('size', [])
      let count = 0
      for await (const page of pages(client, { listing: 'keys', prefix }))
        count += page!.keys.length
      return count
    })
  }

  incr(key: LayerKey, amount: number, ttl: number): Promise<number> {
    const size = sizeOf(this.#client, key, amount)
    return this.#client.callOrThrow('incr', [key, amount, { ttl, size, tags: this.#tags }])
  }

  /**
   * Marks copies with a tag, so that dropping them spares the application's entries in the namespace.
   */
  markCopies(mark: string): (withTimeout: WithTimeout) => Promise<unknown> {
    ;(this.#tags ??= []).push(mark)
    const deleteCopies = (client: Client): Promise<number> =>
      client.callOrThrow('deleteHeldByTag', [mark]).catch((error: unknown) => {
        if (codeOf(error) !== 'ERR_CACHE_PROTOCOL') throw error
        // An owner of release 0.1.0 does the same for a tag that starts as a mark does.
        return client.callOrThrow('deleteByTag', [mark])
      })
    return (withTimeout) => this.#longWork(withTimeout, deleteCopies)
  }

  #remainingTTL(key: LayerKey): number | Promise<number> {
    const left = this.#client.near?.remainingTTL(key) ?? ASK
    return left === ASK ? this.#client.callOrThrow('remainingTTL', [key]) : left
  }

  /**
   * Runs work that may take longer than the layer's timeout. Only a ping is timed: an owner that
   * answers it is working, and the client's own timeout catches any silence after that.
   */
  async #longWork<T>(withTimeout: WithTimeout, work: (client: Client) => Promise<T>): Promise<T> {
    const ping = withTimeout(() => this.#client.callOrThrow('ping', []))
    const [, result] = await Promise.all([ping, work(this.#client).catch(failIn(withTimeout))])
    return result
  }

  #paramsOf({ stored, deadline, version }: KeyWrite, from: number): WriteParams | undefined {
    if (stored === undefined) return undefined
    const ttl = Math.max(deadline - from, Number.MIN_VALUE)
    return {
      ttl,
      size: (stored as EncodedEntry).size,
      tags: this.#tags,
      noUpdateTTL: false,
      version,
    }
  }
}
