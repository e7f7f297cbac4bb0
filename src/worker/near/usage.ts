import { PAGE_ITEMS } from '../../protocol/limits.js'
import { clearTimeout, setTimeout } from '../../protocol/timers.js'
import type { Copy } from './copy.js'

const REPORT_MS = 50
const MAX_USES = 1 << 16

/**
 * The near hits that the owner has yet to hear of. Without them it would take the hottest keys for
 * unused, and evict them first. Only a key's last use decides its place, so only that is reported.
 */
export class Usage {
  readonly #report: (keys: Array<string | number>, hits: number) => void
  #uses: Copy[] = []
  #hits = 0
  #timer: NodeJS.Timeout | undefined

  constructor(report: (keys: Array<string | number>, hits: number) => void) {
    this.#report = report
  }

  /** When the read starts, not when it is served, which keeps its place among this client's writes. */
  use(copy: Copy): void {
    copy.place = this.#uses.push(copy) - 1
    if (copy.place === MAX_USES) this.flush()
  }

  countHit(): void {
    this.#hits++
    // It holds the process for that moment, so that the counts of one that then ends are not lost.
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined
      this.flush()
    }, REPORT_MS)
  }

  flush(): void {
    const uses = this.#uses
    let hits = this.#hits
    if (uses.length === 0 && hits === 0) return
    this.#uses = []
    this.#hits = 0
    let keys: Array<string | number> = []
    for (let i = 0; i < uses.length; i++) {
      if (uses[i].place !== i || keys.push(uses[i].key) < PAGE_ITEMS) continue
      this.#report(keys, hits)
      keys = []
      hits = 0
    }
    this.#report(keys, hits)
  }

  close(): void {
    this.flush()
    clearTimeout(this.#timer)
  }
}
