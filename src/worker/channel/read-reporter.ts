import { clearTimeout, setTimeout } from '../../common/timers.js'
import type { ReadCounter } from '../../protocol/direct.js'
import type { ArgsOf } from '../../protocol/operations.js'
import { packUses, PAGE_USES, putUse } from '../../protocol/uses.js'

const REPORT_MS = 50
/** The greatest length of the list of uses. Each use takes two numbers. */
const MAX_LENGTH = 1 << 16
const NO_USES = new Int32Array(0)
const SEEN = 1 << 14
/** S3-FIFO counts up to three uses of an entry. */
const COUNTED_EARLIER_USES = 2

/**
 * A scratch table for `flush`, shared by all namespaces. It maps the low bits of a slot to the index
 * of that slot's last use in the list that is being sent.
 */
let lastUses: Int32Array | undefined
/** Likewise, how many of that slot's earlier uses have been kept. */
let keptUses: Uint8Array | undefined

/** Where reports go. */
export interface ReportSink {
  /** Whether reports are piling up, because the owner does not read them. */
  readonly backedUp: boolean
  /** Whether the namespace's policy counts an entry's uses, and does not only order them. */
  readonly countsUses: boolean
  sendOneWay(op: 'reportReads', args: ArgsOf<'reportReads'>): void
}

/**
 * Collects near reads and reports them to the owner. Without the reports, the owner would think the
 * hottest keys unused, and evict them first. A report is sent ahead of the namespace's next request,
 * which keeps one client's LRU order exact, or else within 50 ms.
 */
export class ReadReporter implements ReadCounter {
  readonly #sink: ReportSink
  /** A slot and a hash for each use, in order. */
  #uses = NO_USES
  #length = 0
  #reads = 0
  #hits = 0
  #misses = 0
  #timer: NodeJS.Timeout | undefined

  constructor(sink: ReportSink) {
    this.#sink = sink
  }

  use(slot: number, hash: number): void {
    if (this.#length === this.#uses.length) this.#makeRoom()
    this.#uses[this.#length++] = slot
    this.#uses[this.#length++] = hash
  }

  count(hits: number, misses: number): void {
    this.#reads++
    this.#hits += hits
    this.#misses += misses
    // This timer keeps the process alive, so that a process that is about to end still sends its
    // counts.
    this.#timer ??= setTimeout(this.#onTimer, REPORT_MS)
  }

  flush(): void {
    if (this.#reads === 0) return
    const uses = this.#uses
    const length = this.#length
    this.#length = 0
    // Near reads go on while the owner is stuck. Drop their uses, and keep their counts for later.
    if (this.#sink.backedUp) return
    // Only an entry's last use decides its place in the LRU order, so the earlier ones are left out.
    const last = (lastUses ??= new Int32Array(SEEN))
    for (let i = 0; i < length; i += 2) last[uses[i] & (SEEN - 1)] = i
    const kept = this.#sink.countsUses ? (keptUses ??= new Uint8Array(SEEN)) : undefined
    if (kept) for (let i = 0; i < length; i += 2) kept[uses[i] & (SEEN - 1)] = 0
    let count = 0
    for (let i = 0; i < length; i += 2) {
      const place = uses[i] & (SEEN - 1)
      const later = last[place]
      if (later !== i && uses[later] === uses[i] && uses[later + 1] === uses[i + 1]) {
        if (!kept || kept[place] === COUNTED_EARLIER_USES) continue
        kept[place]++
      }
      putUse(count, uses[i], uses[i + 1])
      if (++count < PAGE_USES) continue
      this.#send(packUses(count))
      count = 0
    }
    this.#send(packUses(count))
  }

  /**
   * Discards the unreported reads. They mean nothing once the owner has gone with its entries and
   * counts.
   */
  reset(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    this.#length = this.#reads = this.#hits = this.#misses = 0
  }

  #send(uses: string): void {
    this.#sink.sendOneWay('reportReads', [uses, this.#reads, this.#hits, this.#misses])
    this.#reads = this.#hits = this.#misses = 0
  }

  #makeRoom(): void {
    if (this.#length === MAX_LENGTH) return this.flush()
    const larger = new Int32Array(Math.max(4 * this.#length, 16))
    larger.set(this.#uses)
    this.#uses = larger
  }

  readonly #onTimer = (): void => {
    this.flush()
    // A namespace that has gone quiet must not keep a long list.
    this.#uses = NO_USES
    this.#timer = this.#reads > 0 ? setTimeout(this.#onTimer, REPORT_MS).unref() : undefined
  }
}
