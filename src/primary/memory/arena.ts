/**
 * The allocator of an owner's memory, which all its namespaces share. It is log-structured.
 *
 * A new block goes at the end of the one open segment, and a freed block leaves a gap. While gaps are
 * under a fifth of the memory, a full segment is followed by a new one. Past that, the segment with
 * the most gaps is compacted and used again. So there are no size classes for memory to be stranded
 * in when the sizes of values shift. Allocating a small block compacts only until that block fits, and
 * leaves the rest of the segment to later calls.
 *
 * A large block has segments of its own. It never moves, and goes back to the system once freed.
 *
 * Any call of `allocate` or `reserve` may move any small block. Addresses must be read again after it.
 */
import { debug } from '../../common/debug.js'
import { messageOf } from '../../common/errors.js'
import { setTimeout } from '../../common/timers.js'
import {
  Block,
  FIRST_STORE_WORD,
  HEADER_BYTES,
  MAX_SEGMENTS,
  NO_ADDRESS,
  type Segment,
  SEGMENT_BYTES,
  segmentOf,
  UNIT_BYTES,
  unitsFor,
  WINDOW_SEGMENTS,
  wordOf,
} from '../../protocol/memory/layout.js'
import { runSliced, STRIDE, type Work } from '../slices.js'
import type { Backing } from './backing.js'
import { Headroom } from './headroom.js'

const SEGMENT_UNITS = SEGMENT_BYTES / UNIT_BYTES
export const MAX_SMALL_BYTES = SEGMENT_BYTES / 4
/** A segment with fewer free units than this is not worth copying. */
const MIN_GAIN_UNITS = SEGMENT_UNITS / 32
const MAX_WASTE = 0.2
/**
 * The share of waste that starts background compaction. It is above `MAX_WASTE`, at which writes
 * compact, so that the background job does not run under steady traffic.
 */
const IDLE_WASTE = 0.25
const TIDY_DELAY_MS = 100
/** Up to this size, a loop copies a block faster than a call into Node does. */
const LOOP_WORDS = 64
const NO_USER = 0

/** An object that allocates blocks and keeps their addresses, such as a table or an index. */
export interface BlockUser {
  /**
   * Called when compaction moves one of the user's blocks. It must call `Arena.copy`, and not allocate.
   */
  move(from: number, to: number): void
}

/** One segment of small blocks. Both counts are in units. */
interface Usage {
  readonly number: number
  /** The offset at which the segment's last block ends. */
  end: number
  live: number
}

/** A compaction that is under way. */
interface Compaction {
  /** The segment being compacted. Its blocks from the unit `next` up to `end` have yet to move. */
  readonly victim: Usage
  next: number
  readonly end: number
}

export class Arena {
  /** The segments, by number. A large block has a single `Segment`, which covers all of it. */
  readonly segments: Array<Segment | undefined>
  header: Int32Array
  /** The memory that the blocks have taken from the system. */
  bytes = 0
  /** Called before the arena grows to that many bytes. It may call `moveTo`. */
  beforeGrowth: ((bytes: number) => void) | undefined

  #backing: Backing
  readonly #headroom = new Headroom()
  /** 1 for each segment number that is in use. */
  readonly #taken = new Uint8Array(MAX_SEGMENTS).fill(1, 0, 1)
  /** By segment number. */
  readonly #usage: Array<Usage | undefined> = [undefined]
  #open: Usage | undefined
  #compaction: Compaction | undefined
  /** The bytes of small blocks' segments that hold no live block. */
  #waste = 0
  readonly #users: Array<BlockUser | undefined> = [undefined]
  readonly #freeUserIds: number[] = []
  readonly #garbage: Array<Work<void>> = []
  #tidying = false
  #closed = false

  constructor(backing: Backing) {
    this.#backing = backing
    this.segments = [backing.commit(0, HEADER_BYTES)]
    this.header = this.segments[0]!.words
  }

  /** Returns the user's id, to pass to `allocate`. */
  register(user: BlockUser): number {
    const id = this.#freeUserIds.pop() ?? this.#users.length
    this.#users[id] = user
    return id
  }

  /** Frees a user's id for reuse. The user must have freed all its blocks. */
  unregister(id: number): void {
    this.#users[id] = undefined
    this.#freeUserIds.push(id)
  }

  /**
   * Returns the new block's address, or NO_ADDRESS if there is no memory. Only the words of `Block` are
   * initialised: the rest of the block keeps its old bytes.
   */
  allocate(bytes: number, userId: number): number {
    const units = unitsFor(bytes)
    let address = NO_ADDRESS
    if (bytes > MAX_SMALL_BYTES) address = this.#allocateLarge(units * UNIT_BYTES)
    else if (this.reserve(units)) address = this.#append(units)
    if (address === NO_ADDRESS) return address
    const { words } = this.segments[segmentOf(address)]!
    words[wordOf(address) + Block.bytes] = bytes
    words[wordOf(address) + Block.user] = userId
    return address
  }

  /**
   * Makes room for small blocks of `units` in total, which can then be allocated without moving any
   * block. Returns false if there is no memory.
   */
  reserve(units: number): boolean {
    if (this.#compactUntilFits(units)) return true
    this.#collectGarbage(2 * SEGMENT_BYTES)
    const victim = this.#mostGaps(units)
    // A segment that is under two thirds live is cheap to compact, so it is compacted even if the arena
    // as a whole wastes little.
    if (!victim || !(this.#wastes(MAX_WASTE) || victim.live < (2 / 3) * SEGMENT_UNITS)) {
      const number = this.#commit(SEGMENT_BYTES)
      if (number !== undefined) {
        this.#usage[number] = this.#open = { number, end: 0, live: 0 }
        this.#waste += SEGMENT_BYTES
        return true
      }
    }
    if (victim === undefined) return false
    this.#beginCompaction(victim)
    // If the block still does not fit, the victim has been emptied.
    if (!this.#compactUntilFits(units)) this.#open = victim
    return true
  }

  /**
   * Asks for memory for arrays beside the arena, which shrinks if there is no other. Otherwise small entries
   * that displace large ones would grow those arrays unchecked. Like `allocate`, this may move blocks.
   */
  reserveBeside(bytes: number): boolean {
    if (this.#headroom.takeBeside(bytes)) return true
    const before = this.bytes
    while (this.bytes === before && this.#tidyOnce(0));
    return this.#headroom.takeBeside(bytes)
  }

  /** Does in steps the freeing and compacting that a large block of `bytes` would need at once. */
  *prepareFor(bytes: number): Work<void> {
    const goal = this.bytes - 2 * bytes
    while (this.bytes > goal && this.#tidyOnce(MAX_WASTE)) yield
  }

  free(address: number): void {
    const number = segmentOf(address)
    const usage = this.#usage[number]
    // A large block is released later, because that takes time and one step of a job may free hundreds.
    if (!usage) return this.freeLater(this.#releaseLater(number))
    const { words } = this.segments[number]!
    const units = unitsFor(words[wordOf(address) + Block.bytes])
    words[wordOf(address) + Block.user] = NO_USER
    usage.live -= units
    this.#waste += units * UNIT_BYTES
    if (!this.#tidying && this.#wastes(IDLE_WASTE, 2 * SEGMENT_BYTES)) this.#tidySoon()
  }

  /**
   * Queues work that only frees blocks. Its first step runs now, and the rest runs in the background or
   * when room is needed.
   */
  freeLater(work: Work<void>): void {
    if (work.next().done) return
    this.#garbage.push(work)
    if (!this.#tidying) this.#tidySoon()
  }

  /** Copies a block, for `BlockUser.move`. The two blocks may overlap if `to` is the lower. */
  copy(from: number, to: number): void {
    const source = this.segments[segmentOf(from)]!
    const target = this.segments[segmentOf(to)]!
    const [start, place] = [wordOf(from), wordOf(to)]
    const length = unitsFor(source.words[start + Block.bytes]) * (UNIT_BYTES / 4)
    if (length > LOOP_WORDS)
      source.bytes.copy(target.bytes, place * 4, start * 4, (start + length) * 4)
    else for (let i = 0; i < length; i++) target.words[place + i] = source.words[start + i]
  }

  /** Copies everything to other memory, at the same addresses. If this throws, nothing has changed. */
  moveTo(backing: Backing): void {
    const moved = this.segments.map(
      (old, number) => old && backing.commit(number, old.bytes.length),
    )
    for (const [number, old] of this.segments.entries()) {
      if (!old) continue
      // Skip the start of the header, where the new backing keeps its mutex.
      const from = number === 0 ? FIRST_STORE_WORD * 4 : 0
      old.bytes.copy(moved[number]!.bytes, from, from)
      this.segments[number] = moved[number]
      this.#backing.release(number, old)
    }
    this.header = this.segments[0]!.words
    this.#backing = backing
  }

  /**
   * Stops the background work. The arena then neither commits nor releases memory, and the caller
   * disposes of the backing.
   */
  close(): void {
    this.#closed = true
    this.#garbage.length = 0
  }

  #fits(units: number): boolean {
    const open = this.#open
    const compaction = this.#compaction
    if (open === undefined) return false
    return open.end + units <= (open === compaction?.victim ? compaction.next : SEGMENT_UNITS)
  }

  #append(units: number): number {
    const open = this.#open!
    const address = (open.number << 16) | open.end
    open.end += units
    open.live += units
    this.#waste -= units * UNIT_BYTES
    return address
  }

  #allocateLarge(bytes: number): number {
    // Free and compact first. Otherwise a shift from small values to large ones would keep the small
    // values' segments too.
    this.#collectGarbage(2 * bytes)
    const goal = this.bytes - bytes
    while (this.bytes > goal && this.#wastes(MAX_WASTE, SEGMENT_BYTES) && this.#shrink());
    let number = this.#commit(bytes)
    if (number === undefined) {
      while (this.bytes > goal && this.#shrink());
      number = this.#commit(bytes)
    }
    return number === undefined ? NO_ADDRESS : number << 16
  }

  #wastes(share: number, slack = 0): boolean {
    return this.#waste > this.bytes * share + slack
  }

  /** The segment with the most units in gaps, if it has at least `units` there. */
  #mostGaps(units: number): Usage | undefined {
    let best: Usage | undefined
    let most = Math.max(units, MIN_GAIN_UNITS) - 1
    for (const usage of this.#usage) {
      if (usage === undefined) continue
      // An empty segment counts as one whole gap, even if little of it was ever used.
      const gaps = usage.live === 0 ? SEGMENT_UNITS : usage.end - usage.live
      if (gaps > most) [best, most] = [usage, gaps]
    }
    return best
  }

  /**
   * A compaction moves the victim's blocks to the open segment. If that fills up, the victim becomes the
   * open segment and its remaining blocks slide to its front, so compacting needs no spare memory. New
   * blocks then go into the gap that the sliding opens. No other segment is opened during a compaction.
   */
  #beginCompaction(victim: Usage): void {
    if (victim.live > 0) this.#compaction = { victim, next: 0, end: victim.end }
    victim.end = 0
  }

  /** Goes on with any compaction until a block of `units` fits, and returns whether it does. */
  #compactUntilFits(units: number): boolean {
    while (!this.#fits(units)) {
      if (this.#compaction === undefined) return false
      this.#compactBlock(this.#compaction)
    }
    return true
  }

  #compactBlock(compaction: Compaction): void {
    const { victim } = compaction
    const { words } = this.segments[victim.number]!
    const from = (victim.number << 16) | compaction.next
    const units = unitsFor(words[wordOf(from) + Block.bytes])
    const user = this.#users[words[wordOf(from) + Block.user]]
    compaction.next += units
    if (user !== undefined) {
      victim.live -= units
      this.#waste += units * UNIT_BYTES
      if (!this.#fits(units)) this.#open = victim
      const to = this.#append(units)
      if (to !== from) user.move(from, to)
    }
    if (compaction.next === compaction.end || victim.live === 0) this.#compaction = undefined
  }

  /**
   * Takes a short step towards less memory: it compacts some blocks, or releases an empty segment. Returns
   * false if no segment is worth compacting.
   */
  #shrink(): boolean {
    if (this.#compaction === undefined) {
      const victim = this.#mostGaps(0)
      if (victim === undefined) return false
      if (victim.live === 0) this.#releaseEmpty(victim)
      else this.#beginCompaction(victim)
    }
    for (let left = STRIDE; left > 0 && this.#compaction; left--)
      this.#compactBlock(this.#compaction)
    return true
  }

  #releaseEmpty(usage: Usage): void {
    if (usage === this.#open) this.#open = undefined
    this.#usage[usage.number] = undefined
    this.#waste -= SEGMENT_BYTES
    this.#release(usage.number)
  }

  /** Does the work of `freeLater` until it has freed about that many bytes. */
  #collectGarbage(bytes: number): void {
    const goal = this.bytes - this.#waste - bytes
    while (this.#garbage.length > 0 && this.bytes - this.#waste > goal) {
      // Take the last job, because popping is cheap. A step may queue more jobs, so an unfinished job is
      // put back at its old index.
      const work = this.#garbage.pop()!
      const place = this.#garbage.length
      if (!work.next().done) this.#garbage.splice(place, 0, work)
    }
  }

  #tidySoon(): void {
    this.#tidying = true
    setTimeout(() => void runSliced(this.#tidy()), TIDY_DELAY_MS).unref()
  }

  *#tidy(): Work<void> {
    while (this.#tidyOnce(MAX_WASTE / 2)) yield
    this.#tidying = false
  }

  /** Takes a short step towards no garbage and at most that share of waste. Returns false if none is left. */
  #tidyOnce(share: number): boolean {
    if (this.#closed) return false
    if (this.#garbage.length === 0) return this.#wastes(share, SEGMENT_BYTES) && this.#shrink()
    this.#collectGarbage(1)
    return true
  }

  /** Returns the number of the first segment, or undefined if there is no memory or no address for it. */
  #commit(bytes: number): number | undefined {
    const count = Math.ceil(bytes / SEGMENT_BYTES)
    const number = this.#findFree(count)
    if (this.#closed || number === undefined || !this.#headroom.take(bytes)) return undefined
    this.beforeGrowth?.(this.bytes + bytes)
    let segment: Segment
    try {
      segment = this.#backing.commit(number, bytes)
    } catch (error) {
      debug('cannot get %d bytes of memory: %s', bytes, messageOf(error))
      this.#headroom.refused()
      return undefined
    }
    // Grow the arrays one element at a time, because V8 turns an array with a long gap into a hash
    // table.
    while (this.segments.length <= number)
      this.#usage[this.segments.push(undefined) - 1] = undefined
    this.segments[number] = segment
    this.#taken.fill(1, number, number + count)
    this.bytes += bytes
    return number
  }

  /** The first run of `count` unused segment numbers within one window. */
  #findFree(count: number): number | undefined {
    const taken = this.#taken
    for (let first = taken.indexOf(0); first >= 0;) {
      const windowEnd = first - (first % WINDOW_SEGMENTS) + WINDOW_SEGMENTS
      let end = first + 1
      while (end < first + count && end < windowEnd && taken[end] === 0) end++
      if (end === first + count) return first
      first = taken.indexOf(0, end)
    }
    return undefined
  }

  *#releaseLater(number: number): Work<void> {
    yield
    this.#release(number)
  }

  #release(number: number): void {
    const segment = this.segments[number]!
    const { length } = segment.bytes
    this.segments[number] = undefined
    this.#taken.fill(0, number, number + Math.ceil(length / SEGMENT_BYTES))
    this.bytes -= length
    this.#headroom.giveBack(length)
    if (!this.#closed) this.#backing.release(number, segment)
  }
}
