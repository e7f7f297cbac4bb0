/** Drives a SharedCache. Its holds live in the owner, so they see the writes of every process. */
import type { Stored } from '../protocol/entry.js'
import type { Condition, HoldMode, Written } from '../protocol/holds.js'
import type { WriteRules } from '../protocol/messages.js'
import { getMany, pagesOf, ranges } from '../worker/batches.js'
import { sizeOf } from '../worker/call-options.js'
import type { Client } from '../worker/client.js'
import { pages } from '../worker/listings.js'
import { ASK } from '../worker/near/near-reads.js'
import type { Change, Driver, Found, Hold, LayerKey, Step, Writer } from './driver.js'
import { FRESH_ONLY } from './in-memory.js'

interface Encoded {
  value: Stored
  size: number | undefined
}

/** A page of keys has a ticket of its own. */
interface Page {
  readonly ticket: number
  readonly keys: LayerKey[]
  /** When the owner's answer came, which is no earlier than it took the hold. */
  answeredAt: number
  /** The owner ends a `write` hold by itself once no key is left to write. */
  readonly owes: boolean
  left: number
}

interface SharedHold extends Hold {
  readonly pageOf: Map<LayerKey, Page>
}

const failIn =
  (step: Step) =>
  (error: unknown): Promise<never> =>
    step(() => Promise.reject(error))

export class SharedDriver implements Driver {
  readonly kind = 'hivecache'
  readonly scope = 'machine'
  readonly writable = true
  readonly failsAsOne: boolean
  ttl: number
  term: string | undefined

  readonly #client: Client
  #tags: string[] | undefined

  constructor(client: Client, timeout: number) {
    this.#client = client.rejecting(timeout)
    this.ttl = client.options.ttl ?? 0
    // A value that is kept by reference is first measured when it is written.
    this.failsAsOne = client.clone || !client.channel.direct
  }

  readonly get = (key: LayerKey): Promise<unknown> => this.#client.get(key, FRESH_ONLY)

  encode(key: LayerKey, value: unknown): Encoded {
    return { value: this.#client.store(key, value), size: sizeOf(this.#client, key, value) }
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
    const pageOf = new Map<LayerKey, Page>()
    const free = new Set<LayerKey>()
    const slices = keys.length > 0 ? ranges(keys).map(([from, to]) => keys.slice(from, to)) : [[]]
    const all = slices.map((keys): Page => ({
      ticket: channel.newTicket(),
      keys,
      answeredAt: 0,
      left: keys.length,
      owes: mode === 'write',
    }))
    const release = (some?: LayerKey[]): void => {
      if (keys.length === 0) return
      if (!some)
        return all.forEach(
          ({ ticket, left }) => left > 0 && channel.tell('letGo', [ticket, undefined]),
        )
      for (const key of some) channel.tell('letGo', [pageOf.get(key)?.ticket ?? 0, [key]])
    }
    let firstTerm: string | undefined
    const take = async (page: Page): Promise<void> => {
      const [granted, ttl, term] = await client.insist('hold', [
        page.ticket,
        page.keys,
        mode,
        lockMs,
      ])
      page.answeredAt = performance.now()
      this.ttl = ttl
      this.term = term
      firstTerm ??= term
      page.keys.forEach((key, i) => pageOf.set(key, page) && granted[i] && free.add(key))
    }
    try {
      await Promise.all(all.map(take))
    } catch (error) {
      // The request may yet reach the owner.
      release()
      throw error
    }
    const isIntact = (key: LayerKey): Promise<boolean> =>
      client.insist('isHeld', [pageOf.get(key)?.ticket ?? 0, key])
    return { term: firstTerm, pageOf, has: (key) => free.has(key), isIntact, release }
  }

  async write(changes: Change[], condition: Condition, hold: Hold | undefined): Promise<Written[]> {
    const byPage = new Map<Page | undefined, Change[]>()
    for (const change of changes) {
      const page = (hold as SharedHold | undefined)?.pageOf.get(change.key)
      if (!byPage.get(page)?.push(change)) byPage.set(page, [change])
    }
    const results = new Map<unknown, Written>()
    const sending = [...byPage].flatMap(([page, own]) => {
      const from = page?.answeredAt ?? performance.now()
      const values = own.map(({ stored }) => (stored as Encoded | undefined)?.value)
      const rules = own.map((change) => this.#rulesOf(change, from))
      return pagesOf([own.map(({ key }) => key), values, rules]).map(async (writes) => {
        const ticket = page?.ticket ?? 0
        const [written] = await this.#client.insist('writeHeld', [
          ...writes,
          ticket,
          condition,
          false,
        ])
        if (page?.owes) page.left -= written.length
        writes[0].forEach((key, i) => results.set(key, written[i]))
      })
    })
    await Promise.all(sending)
    return changes.map(({ key }) => results.get(key)!)
  }

  clear(prefix: string | undefined, _by: Writer, step: Step): Promise<unknown> {
    return this.#atLength<unknown>(step, (client) =>
      prefix === undefined ? client.insist('clear', []) : client.insist('deleteByPrefix', [prefix]),
    )
  }

  size(prefix: string | undefined, step: Step): Promise<number> {
    return this.#atLength(step, async (client) => {
      if (prefix === undefined) return client.insist('size', [])
      let count = 0
      for await (const page of pages(client, { listing: 'keys', prefix }))
        count += page!.keys.length
      return count
    })
  }

  incr(key: LayerKey, amount: number, ttl: number): Promise<number> {
    const size = sizeOf(this.#client, key, amount)
    return this.#client.insist('incr', [key, amount, { ttl, size, tags: this.#tags }])
  }

  /** By a tag, so that what the application keeps in the same namespace is left alone. */
  markCopies(mark: string): (step: Step) => Promise<unknown> {
    ;(this.#tags ??= []).push(mark)
    return (step) => this.#atLength(step, (client) => client.insist('deleteByTag', [mark]))
  }

  #remainingTTL(key: LayerKey): number | Promise<number> {
    const left = this.#client.near?.remainingTTL(key) ?? ASK
    return left === ASK ? this.#client.insist('remainingTTL', [key]) : left
  }

  /** An owner that has answered the ping is at work, and the client times any silence after that. */
  async #atLength<T>(step: Step, work: (client: Client) => Promise<T>): Promise<T> {
    const ping = step(() => this.#client.insist('ping', []))
    const [, result] = await Promise.all([ping, work(this.#client).catch(failIn(step))])
    return result
  }

  #rulesOf({ stored, deadline, version }: Change, from: number): WriteRules | undefined {
    if (stored === undefined) return undefined
    const ttl = Math.max(deadline - from, Number.MIN_VALUE)
    return { ttl, size: (stored as Encoded).size, tags: this.#tags, noUpdateTTL: false, version }
  }
}
