/** Drives a SharedCache. Its holds live in the owner, so they see the writes of every process. */
import { codeOf } from '../../common/errors.js'
import type { HoldMode } from '../../common/holds.js'
import type { Condition, Written } from '../../protocol/holds.js'
import type { WriteParams } from '../../protocol/messages.js'
import type { Stored } from '../../protocol/entry.js'
import {
  ASK,
  type Client,
  getMany,
  pages,
  pagesOf,
  sizeOf,
  type Writes,
} from '../../worker/internal.js'
import type { LayerKey } from '../options.js'
import type { Driver, Found, Hold, KeyWrite, WithTimeout, Writer } from './driver.js'
import { FRESH_ONLY } from './in-memory.js'
import { type HeldPage, type Moment, SharedHold } from './shared-hold.js'

interface EncodedEntry {
  value: Stored
  size: number | undefined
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
  /** The reader of the store that `generation` is from. */
  #generationReader: object | undefined

  constructor(client: Client, timeout: number) {
    this.#client = client.rejecting(timeout)
    this.#client.checksRoom = false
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

  encode(key: LayerKey, value: unknown): EncodedEntry {
    return { value: this.#client.encode(key, value), size: sizeOf(this.#client, key, value) }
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

  async hold(
    keys: LayerKey[],
    mode: HoldMode,
    lockMs: number,
    onBinding?: (generation: string) => void,
  ): Promise<SharedHold> {
    const hold = new SharedHold(this.#client, keys, mode)
    const moment = onBinding && mode === 'write' ? this.#now() : undefined
    const { ttl, generation } = await hold.take(lockMs, moment, onBinding)
    this.ttl = ttl
    this.generation = generation
    this.#generationReader = this.#client.near?.reader
    return hold
  }

  write(changes: KeyWrite[], condition: Condition, given: Hold | undefined): Promise<Written[]> {
    const hold = given as SharedHold | undefined
    // Nearly every write is under one page of a hold, or under none.
    const first = hold?.pageOf(changes[0]?.key)
    return !hold || changes.every(({ key }) => hold.pageOf(key) === first)
      ? this.#writeUnder(first, changes, condition)
      : this.#writeByPage(hold, changes, condition)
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

  /** Undefined if this process does not read the owner's memory, or has had no hold from this owner yet. */
  #now(): Moment | undefined {
    const { channel, near } = this.#client
    const reader = near?.reader
    if (channel.direct || reader !== this.#generationReader) return undefined
    const changes = reader?.changeCount()
    return changes === undefined ? undefined : { generation: this.generation!, changes }
  }

  async #writeByPage(
    hold: SharedHold,
    changes: KeyWrite[],
    condition: Condition,
  ): Promise<Written[]> {
    const byPage = new Map<HeldPage | undefined, KeyWrite[]>()
    for (const change of changes) {
      const page = hold.pageOf(change.key)
      if (!byPage.get(page)?.push(change)) byPage.set(page, [change])
    }
    const results = new Map<KeyWrite, Written>()
    const sending = [...byPage].map(async ([page, own]) => {
      const written = await this.#writeUnder(page, own, condition)
      own.forEach((change, i) => results.set(change, written[i]))
    })
    await Promise.all(sending)
    return changes.map((change) => results.get(change)!)
  }

  async #writeUnder(
    page: HeldPage | undefined,
    changes: KeyWrite[],
    condition: Condition,
  ): Promise<Written[]> {
    const from = page?.answeredAt ?? performance.now()
    const all: Writes = [[], [], []]
    for (const change of changes) {
      all[0].push(change.key)
      all[1].push((change.stored as EncodedEntry | undefined)?.value)
      all[2].push(this.#paramsOf(change, from, all[2].at(-1)))
    }
    const holdId = page?.holdId ?? 0
    const sending = pagesOf(all).map(async ([keys, values, params]) => {
      const [written] = await this.#client.callOrThrow('writeHeld', [
        keys,
        values,
        params,
        holdId,
        condition,
        false,
      ])
      if (page?.endsByItself) page.left -= written.length
      return written
    })
    return sending.length === 1 ? await sending[0] : (await Promise.all(sending)).flat()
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

  /** Returns `last` if that is the same, because a page whose keys all share their params is smaller. */
  #paramsOf(
    { stored, deadline, version }: KeyWrite,
    from: number,
    last: WriteParams | undefined,
  ): WriteParams | undefined {
    if (stored === undefined) return undefined
    const ttl = Math.max(deadline - from, Number.MIN_VALUE)
    const { size } = stored as EncodedEntry
    if (last?.ttl === ttl && last.size === size && last.version === version) return last
    return { ttl, size, tags: this.#tags, noUpdateTTL: false, version }
  }
}
