/**
 * The mapping of a process that PM2 restarts above some resident size. That size counts each shared page
 * that the process has read, so reading a large cache would get it restarted, again and again.
 *
 * A timer alone would be late, because reads can touch hundreds of MiB in one turn of the event loop. So
 * each measurement of the resident size grants a credit, the first use of a segment after it is charged in
 * full, and a read that the credit does not cover measures again. The timer is for the heap's growth.
 */
import { fstatSync } from 'node:fs'
import { isMainThread } from 'node:worker_threads'
import { NEAR_LIMIT, residentBytes } from '../../common/restart-limit.js'
import { clearInterval, setInterval } from '../../common/timers.js'
import { Block, type Segment, SEGMENT_BYTES } from '../../protocol/memory/layout.js'
import type { MemoryOffer } from '../../protocol/memory/offer.js'
import { MappedMemory } from './mapped-memory.js'

const MEASURE_MS = 100
/** The share of the room under the limit that one credit is. Each thread maps the pages anew, so it gets less. */
const CREDIT = isMainThread ? 1 / 2 : 1 / 16
/** Memory within this share of the limit is kept however large the process is: to leave it would not help. */
const NEGLIGIBLE = 0.02
/** Memory that was left is mapped again when the process could read all of it and stay within this share. */
const WELL_UNDER_LIMIT = 0.6

const allocatedBytes = (fd: number): number => fstatSync(fd).blocks * 512

export function mayMapAgain(fd: number, limit: number): boolean {
  const bytes = allocatedBytes(fd)
  return bytes <= limit * NEGLIGIBLE || residentBytes() + bytes <= limit * WELL_UNDER_LIMIT
}

export class MeteredMemory extends MappedMemory {
  readonly #fd: number
  readonly #limit: number
  readonly #leave: () => void
  readonly #timer = setInterval(() => this.#measure(0), MEASURE_MS).unref()
  /** The segments that have been charged since the last measurement, by number. */
  readonly #charged: Array<Segment | undefined> = []
  #credit = 0

  /** `leave` is called near the limit, perhaps in the middle of a read, and must call `close`. */
  constructor(
    fd: number,
    offer: MemoryOffer,
    clockOffset: number,
    limit: number,
    leave: () => void,
  ) {
    super(fd, offer, clockOffset)
    this.#fd = fd
    this.#limit = limit
    this.#leave = leave
  }

  override segment(number: number): Segment | undefined {
    return this.#charged[number] ?? this.#charge(number)
  }

  override close(): void {
    clearInterval(this.#timer)
    super.close()
  }

  #charge(number: number): Segment | undefined {
    const segment = this.isLive() ? super.segment(number) : undefined
    if (!segment) return undefined
    // A large block is the first of its segment, and runs on through the following ones.
    const bytes = Math.max(segment.words[Block.bytes], SEGMENT_BYTES)
    if (bytes > this.#credit && !this.#measure(bytes)) return undefined
    this.#credit -= bytes
    // An array that is assigned far past its end becomes a dictionary.
    while (this.#charged.length < number) this.#charged.push(undefined)
    return (this.#charged[number] = segment)
  }

  /** Grants a new credit and returns true, or leaves the memory if `wanted` more bytes would be too many. */
  #measure(wanted: number): boolean {
    const limit = this.#limit
    const resident = residentBytes()
    if (resident + wanted > limit * NEAR_LIMIT && allocatedBytes(this.#fd) > limit * NEGLIGIBLE) {
      this.#leave()
      return false
    }
    this.#credit = Math.max((limit - resident) * CREDIT, limit * NEGLIGIBLE)
    this.#charged.fill(undefined)
    return true
  }
}
