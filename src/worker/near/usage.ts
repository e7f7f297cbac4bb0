import { PAGE_ITEMS } from '../../protocol/limits.js'
import type { ArgsOf } from '../../protocol/operations.js'
import { clearTimeout, setTimeout } from '../../protocol/timers.js'
import type { RemoteChannel } from '../remote-channel.js'
import type { Copy } from './copy.js'

const REPORT_MS = 50
const MAX_USES = 1 << 16
/** The link weighs a report when it is queued, so it may grow only this far afterwards. */
const MAX_GROWN = 1024

/**
 * The near hits that the owner has yet to hear of. Without them it would take the hottest keys for
 * unused, and evict them first. Only an entry's last use decides its place, so only that is reported,
 * and by the owner's slot: to send the key and look it up would cost more than the hit.
 *
 * A hit must reach the owner's order between the requests that it came between. A report ahead of
 * each would nearly double the frames, so one that has not left yet takes the later hits too, with a
 * 0 for each request on one key that goes between them.
 */
export class Usage {
  readonly #channel: RemoteChannel
  /** In order. 0 is a use that has been struck out. */
  #slots = new Uint32Array(16)
  #count = 0
  #hits = 0
  #timer: NodeJS.Timeout | undefined
  /** The latest report, the channel's flushes when it was queued, and the requests since it last grew. */
  #open: ArgsOf<'used'> | undefined
  #openedAt = 0
  #requests = 0

  constructor(channel: RemoteChannel) {
    this.#channel = channel
  }

  /** When the read starts, not when it is served, which keeps its place among this client's writes. */
  use(copy: Copy): void {
    this.strike(copy)
    if (this.#count === this.#slots.length) this.#makeRoom()
    this.#slots[(copy.place = this.#count++)] = copy.slot
  }

  /** Also for a copy that turns out to be out of date: its slot may hold another entry by now. */
  strike({ place, slot }: Copy): void {
    if (place < this.#count && this.#slots[place] === slot) this.#slots[place] = 0
  }

  countHit(): void {
    this.#hits++
    if (this.#timer === undefined) this.#reportSoon()
  }

  /** A request on one key is about to be queued. */
  beforeKeyed(): void {
    if (this.#count > 0 || this.#hits > 0) {
      if (!this.#extend()) this.#open = this.#report()
      this.#openedAt = this.#channel.flushes
      this.#requests = 0
    }
    this.#requests++
  }

  /** Reports the hits so far. No later one gets ahead of what is queued next. */
  flush(): void {
    this.#open = undefined
    if (this.#count > 0 || this.#hits > 0) this.#report()
  }

  close(): void {
    this.flush()
    clearTimeout(this.#timer)
  }

  #extend(): boolean {
    const open = this.#open
    if (open === undefined || this.#openedAt !== this.#channel.flushes) return false
    const page = open[0]
    if (page.length + this.#requests + this.#count > MAX_GROWN) return false
    for (let i = 0; i < this.#requests; i++) page.push(0)
    for (let i = 0; i < this.#count; i++) if (this.#slots[i] !== 0) page.push(this.#slots[i])
    open[1] += this.#hits
    this.#count = this.#hits = 0
    return true
  }

  /** Returns the last page's arguments, if it was queued. */
  #report(): ArgsOf<'used'> | undefined {
    const count = this.#count
    let hits = this.#hits
    this.#count = this.#hits = 0
    let page: number[] = []
    for (let i = 0; i < count; i++) {
      if (this.#slots[i] === 0 || page.push(this.#slots[i]) < PAGE_ITEMS) continue
      this.#channel.reportUsage(page, hits)
      page = []
      hits = 0
    }
    return this.#channel.reportUsage(page, hits)
  }

  /** It holds the process for that moment, so that the counts of one that then ends are not lost. */
  #reportSoon(): void {
    this.#timer = setTimeout(() => {
      this.#timer = undefined
      this.flush()
    }, REPORT_MS)
  }

  #makeRoom(): void {
    if (this.#count === MAX_USES) return this.flush()
    const larger = new Uint32Array(this.#count * 4)
    larger.set(this.#slots)
    this.#slots = larger
  }
}
