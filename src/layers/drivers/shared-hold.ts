/** The client's side of a hold that lives in an owner. common/holds.ts explains a hold. */
import type { CacheError } from '../../common/errors.js'
import type { HoldMode } from '../../common/holds.js'
import { type Client, ranges } from '../../worker/internal.js'
import type { LayerKey } from '../options.js'
import type { Hold } from './driver.js'

/** The keys of a hold that fit in one request. Each page has its own `holdId` in the owner. */
export interface HeldPage {
  readonly holdId: number
  readonly keys: LayerKey[]
  /** When the owner's reply arrived, which is no earlier than when the owner took the hold. */
  answeredAt: number
  /** The owner ends a `write` hold by itself once no key is left to write. */
  readonly endsByItself: boolean
  left: number
}

/** A moment in the life of a store: a generation that it has had, and its count of changes. */
export interface Moment {
  readonly generation: string
  readonly changes: number
}

/** What the owner says of its store when it grants a hold. */
interface StoreState {
  readonly ttl: number
  readonly generation: string
}

export class SharedHold implements Hold {
  generation: string | undefined

  readonly #client: Client
  readonly #mode: HoldMode
  readonly #pages: HeldPage[]
  readonly #pageOf = new Map<LayerKey, HeldPage>()
  /** The keys that another hold had locked. */
  #taken: Set<LayerKey> | undefined

  constructor(client: Client, keys: LayerKey[], mode: HoldMode) {
    this.#client = client
    this.#mode = mode
    const slices = keys.length > 0 ? ranges(keys).map(([from, to]) => keys.slice(from, to)) : [[]]
    this.#pages = slices.map((keys) => ({
      holdId: client.channel.newId(),
      keys,
      answeredAt: 0,
      left: keys.length,
      endsByItself: mode === 'write',
    }))
  }

  /**
   * Asks the owner for the hold. With a `moment`, a `write` hold of one page counts from then, and
   * `onBinding` is called as soon as the owner is sure to get the request.
   */
  async take(
    lockMs: number,
    moment: Moment | undefined,
    onBinding: ((generation: string) => void) | undefined,
  ): Promise<StoreState> {
    const pages = this.#pages
    try {
      if (moment && pages.length === 1 && pages[0].keys.length > 0)
        return await this.#takeSince(pages[0], moment, onBinding!)
      return (await Promise.all(pages.map((page) => this.#takeNow(page, lockMs)))).at(-1)!
    } catch (error) {
      // The failed request may still reach the owner, which would then keep the hold.
      if (pages.length > 1 || (error as CacheError).outcome !== 'not-sent') this.release()
      throw error
    }
  }

  pageOf(key: LayerKey): HeldPage | undefined {
    return this.#pageOf.get(key)
  }

  has(key: LayerKey): boolean {
    return this.#pageOf.has(key) && !this.#taken?.has(key)
  }

  isIntact(key: LayerKey): Promise<boolean> {
    return this.#client.callOrThrow('isHeld', [this.pageOf(key)?.holdId ?? 0, key])
  }

  release(keys?: LayerKey[]): void {
    const { channel } = this.#client
    if (keys) {
      for (const key of keys) {
        const page = this.pageOf(key)
        if (page) channel.sendOneWay('letGo', [page.holdId, [key]])
      }
    } else {
      for (const { holdId, left } of this.#pages)
        if (left > 0) channel.sendOneWay('letGo', [holdId, undefined])
    }
  }

  async #takeNow(page: HeldPage, lockMs: number): Promise<StoreState> {
    const { holdId, keys } = page
    const reply = this.#client.callOrThrow('hold', [holdId, keys, this.#mode, lockMs])
    const [wasFree, ttl, generation] = await reply
    keys.forEach((key, i) => wasFree[i] || (this.#taken ??= new Set()).add(key))
    this.#answered(page, generation)
    return { ttl, generation }
  }

  async #takeSince(
    page: HeldPage,
    moment: Moment,
    onBinding: (generation: string) => void,
  ): Promise<StoreState> {
    const client = this.#client
    const { holdId, keys } = page
    const reply = client.callOrThrow('holdSince', [holdId, keys, moment.generation, moment.changes])
    // The request must have left first. Otherwise: this process writes Redis and is killed, and the
    // owner, which knows of no hold, keeps the old value.
    void client.channel.whenSent().then((isSent) => isSent && onBinding(moment.generation))
    const [ttl, generation] = await reply
    this.#answered(page, generation)
    return { ttl, generation }
  }

  #answered(page: HeldPage, generation: string): void {
    page.answeredAt = performance.now()
    this.generation ??= generation
    for (const key of page.keys) this.#pageOf.set(key, page)
  }
}
