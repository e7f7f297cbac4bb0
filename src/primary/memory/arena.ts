/**
 * The allocator of an owner's memory, which all its namespaces share. It is log-structured.
 *
 * A new block goes at the end of the one open segment, and a freed block leaves a gap. While gaps are
 * under a fifth of the memory, a full segment is followed by a new one. Past that, the segment with
 * the most gaps is compacted and used again. So there are no size classes for memory to be stranded
 * in when the sizes of values shift, and no step copies more than one segment.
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
  WINDOW_SEGMENTS,
  wordOf,
} from '../../protocol/memory/layout.js'
import { runSliced, type Work } from '../slices.js'
import type { Backing } from './backing.js'
import { Headroom } from './headroom.js'

const SEGMENT_UNITS = SEGMENT_BYTES / UNIT_BYTES
const MAX_SMALL_UNITS = SEGMENT_UNITS / 4
/** A segment with fewer free units than this is not worth copying. */
const MIN_GAIN_UNITS = SEGMENT_UNITS / 32
const MAX_WASTE = 0.2
/** The background job starts later than writes do, so that it leaves steady traffic alone. */
const IDLE_WASTE = 0.25
const TIDY_DELAY_MS = 100
/** Up to this size, a loop copies a block faster than a call into Node does. */
const LOOP_WORDS = 64
const NO_USER = 0

/** Whoever keeps the addresses of some blocks. */
export interface BlockUser {
  /** Must call `Arena.copy`, and must not allocate. */
  move(from: number, to: number): void
}

/** One segment of small blocks. Both counts are in units. */
interface Usage {
  readonly number: number
  /** Where its last block ends. */
  end: number
  live: number
}

export class Arena {
  /** By number. A large block has one, which covers it whole. */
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

  /** Returns the id to allocate with. */
  register(user: BlockUser): number {
    const id = this.#freeUserIds.pop() ?? this.#users.length
    this.#users[id] = user
    return id
  }

  /** For a user that has freed all its blocks. */
  unregister(id: number): void {
    this.#users[id] = undefined
    this.#freeUserIds.push(id)
  }

  /** NO_ADDRESS if there is no memory. Past the words of `Block`, the block holds whatever was there. */
  allocate(units: number, userId: number): number {
    let address = NO_ADDRESS
    if (units > MAX_SMALL_UNITS) address = this.#allocateLarge(units * UNIT_BYTES)
    else if (this.reserve(units)) address = this.#append(units)
    if (address === NO_ADDRESS) return address
    const { words } = this.segments[segmentOf(address)]!
    words[wordOf(address) + Block.units] = units
    words[wordOf(address) + Block.user] = userId
    return address
  }

  /** After this, small blocks of so many units in all can be allocated without any block moving. */
  reserve(units: number): boolean {
    if (this.#fits(units)) return true
    this.#collectGarbage(2 * SEGMENT_BYTES)
    const victim = this.#mostGaps(units)
    // A segment with this many gaps is cheap to compact, however few there are elsewhere.
    if (!victim || !(this.#wastes(MAX_WASTE) || victim.live < (2 / 3) * SEGMENT_UNITS)) {
      const number = this.#commit(SEGMENT_BYTES)
      if (number !== undefined) {
        this.#usage[number] = this.#open = { number, end: 0, live: 0 }
        this.#waste += SEGMENT_BYTES
        return true
      }
    }
    if (victim && this.#compact(victim)) this.#open = victim
    return victim !== undefined
  }

  free(address: number): void {
    const number = segmentOf(address)
    const usage = this.#usage[number]
    // Giving back a large block takes time, and one step of a job may free hundreds.
    if (!usage) return this.freeLater(this.#releaseLater(number))
    const { words } = this.segments[number]!
    const units = words[wordOf(address) + Block.units]
    words[wordOf(address) + Block.user] = NO_USER
    usage.live -= units
    this.#waste += units * UNIT_BYTES
    if (!this.#tidying && this.#wastes(IDLE_WASTE, 2 * SEGMENT_BYTES)) this.#tidySoon()
  }

  /** Takes work that does nothing but free blocks. It is done in the background, or when room is needed. */
  freeLater(work: Work<void>): void {
    if (work.next().done) return
    this.#garbage.push(work)
    if (!this.#tidying) this.#tidySoon()
  }

  /** For `BlockUser.move`. The two blocks may overlap, with `to` the lower. */
  copy(from: number, to: number): void {
    const source = this.segments[segmentOf(from)]!
    const target = this.segments[segmentOf(to)]!
    const [start, place] = [wordOf(from), wordOf(to)]
    const length = source.words[start + Block.units] * (UNIT_BYTES / 4)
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
      // The start of the header is the backing's own.
      const from = number === 0 ? FIRST_STORE_WORD * 4 : 0
      old.bytes.copy(moved[number]!.bytes, from, from)
      this.segments[number] = moved[number]
      this.#backing.release(number, old)
    }
    this.header = this.segments[0]!.words
    this.#backing = backing
  }

  /** Ends the background work, and gives no more memory out or back. The caller disposes of the backing. */
  close(): void {
    this.#closed = true
    this.#garbage.length = 0
  }

  #fits(units: number): boolean {
    return this.#open !== undefined && this.#open.end + units <= SEGMENT_UNITS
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
    // Otherwise a shift from small values to large ones would keep the small ones' segments too.
    this.#collectGarbage(2 * bytes)
    const goal = this.bytes - bytes
    while (this.bytes > goal && this.#wastes(MAX_WASTE, SEGMENT_BYTES) && this.#shrink());
    let number = this.#commit(bytes)
    while (number === undefined && this.bytes > goal && this.#shrink()) number = this.#commit(bytes)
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
      // An empty segment is all gap, however little of it was ever used.
      const gaps = usage.live === 0 ? SEGMENT_UNITS : usage.end - usage.live
      if (gaps > most) [best, most] = [usage, gaps]
    }
    return best
  }

  /**
   * Moves the victim's blocks to the open segment. When that is full, the victim becomes the open one
   * and the rest slide to its front, so compacting needs no spare memory. Returns whether it emptied.
   */
  #compact(victim: Usage): boolean {
    const { words } = this.segments[victim.number]!
    const { end } = victim
    let left = victim.live
    if (victim === this.#open) this.#open = undefined
    this.#waste += left * UNIT_BYTES
    victim.end = victim.live = 0
    for (let unit = 0; left > 0 && unit < end;) {
      const from = (victim.number << 16) | unit
      const units = words[wordOf(from) + Block.units]
      const user = this.#users[words[wordOf(from) + Block.user]]
      unit += units
      if (user === undefined) continue
      left -= units
      if (!this.#fits(units)) this.#open = victim
      const to = this.#append(units)
      if (to !== from) user.move(from, to)
    }
    return victim !== this.#open
  }

  /** One step towards giving a segment back. Returns false if there is none left to take. */
  #shrink(): boolean {
    const victim = this.#mostGaps(0)
    if (victim && this.#compact(victim)) {
      this.#usage[victim.number] = undefined
      this.#waste -= SEGMENT_BYTES
      this.#release(victim.number)
    }
    return victim !== undefined
  }

  /** Does the work of `freeLater` until it has freed about that many bytes. */
  #collectGarbage(bytes: number): void {
    const goal = this.bytes - this.#waste - bytes
    while (this.#garbage.length > 0 && this.bytes - this.#waste > goal) {
      // From the end, which is cheap to take from. A step may add more work.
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
    while (!this.#closed) {
      if (this.#garbage.length > 0) this.#collectGarbage(1)
      else if (!this.#wastes(MAX_WASTE / 2, SEGMENT_BYTES) || !this.#shrink()) break
      yield
    }
    this.#tidying = false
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
    // Filled in order, because V8 turns an array with a long gap into a hash table.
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
