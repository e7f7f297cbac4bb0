import { PAGE_ITEMS } from '../../protocol/limits.js'
import { clearTimeout, setTimeout } from '../../protocol/timers.js'
import type { Copy } from './copy.js'

const REPORT_MS = 50
const MAX_USES = 1 << 16

/**
 * The near hits that the owner has yet to hear of. Without them it would take the hottest keys for
 * unused, and evict them first. Only an entry's last use decides its place, so only that is reported,
 * and by the owner's slot: to send the key and look it up would cost more than the hit.
 */
export class Usage {
  readonly #report: (slots: number[], hits: number) => void
  /** In order. 0 is a use that has been struck out. */
  #slots = new Uint32Array(16)
  #count = 0
  #hits = 0
  #timer: NodeJS.Timeout | undefined

  constructor(report: (slots: number[], hits: number) => void) {
    this.#report = report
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

  flush(): void {
    const count = this.#count
    let hits = this.#hits
    if (count === 0 && hits === 0) return
    this.#count = this.#hits = 0
    let page: number[] = []
    for (let i = 0; i < count; i++) {
      if (this.#slots[i] === 0 || page.push(this.#slots[i]) < PAGE_ITEMS) continue
      this.#report(page, hits)
      page = []
      hits = 0
    }
    this.#report(page, hits)
  }

  close(): void {
    this.flush()
    clearTimeout(this.#timer)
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
