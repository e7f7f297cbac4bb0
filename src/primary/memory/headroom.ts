/**
 * How much more memory the owner may take. Linux grants memory that it does not have, and later kills
 * a process for it. So the owner looks at what is left before it grows, and evicts when that is little.
 */
import { freemem, totalmem } from 'node:os'
import { realNow } from '../../common/timers.js'
import { spareAddressSpace } from '../../protocol/memory/address-space.js'
import { limitingGroups } from './cgroups.js'

const MiB = 1024 * 1024
/** The owner may take this many bytes between two checks of the available memory. */
const STEP = 16 * MiB
/**
 * How long to wait after a refused allocation before asking again. A refusal is slow, because V8 first
 * runs several full garbage collections.
 */
const RETRY_MS = 10_000
/** How long a check that found too little stands. A check reads several files, and a full owner asks often. */
const RECHECK_MS = 100
/**
 * The room that is left for arrays beside the arena, as a share of what has been taken. A check sees the
 * arrays that exist. But a column may begin at any time, and each listing copies 5 bytes an entry.
 */
const BESIDE = 1 / 8

/** The bytes that the machine has, or the container if that has fewer. */
export function memoryLimit(): number {
  return Math.min(totalmem(), ...limitingGroups().map(({ limit }) => limit))
}

export class Headroom {
  /** Bytes that may be taken before the available memory is checked again. */
  #credit = STEP
  #taken = 0
  /** The size of the last request. Credit may add up to that, so that small entries can make room for a large one. */
  #asked = 0
  #retryAt = 0

  /**
   * Asks to take `bytes`. Returns false if that would leave the machine or container too little memory.
   */
  take(bytes: number): boolean {
    if (!this.takeBeside(bytes)) return false
    this.#taken += bytes
    return true
  }

  /** The same for arrays beside the arena. The garbage collector frees those, so they are not given back. */
  takeBeside(bytes: number): boolean {
    this.#asked = bytes
    if (bytes > this.#credit) {
      if (realNow() < this.#retryAt) return false
      const spare = Math.min(spareMemory(), spareAddressSpace()) - this.#taken * BESIDE
      this.#credit = Math.max(this.#credit, Math.min(spare, Math.max(bytes, STEP)))
      if (bytes > this.#credit) {
        this.#retryAt = realNow() + RECHECK_MS
        return false
      }
    }
    this.#credit -= bytes
    return true
  }

  /** Called when the system has refused an allocation that `take` allowed. */
  refused(): void {
    this.#credit = 0
    this.#retryAt = realNow() + RETRY_MS
  }

  /**
   * Credits bytes that the owner has just freed. It may take them again, so evicting always makes room.
   */
  giveBack(bytes: number): void {
    this.#credit = Math.min(this.#credit + bytes, Math.max(STEP, this.#asked) + bytes)
    this.#taken -= bytes
  }
}

/** The bytes that are available, less a reserve for the application's own heaps. */
function spareMemory(): number {
  const groups = limitingGroups()
  const spare = (limit: number, available: number): number =>
    available - Math.min(Math.max(limit / 10, 32 * MiB), 256 * MiB)
  try {
    // Outside Linux, `freemem` leaves out memory that the system would readily give up, so it is not
    // used.
    const free = process.platform === 'linux' ? freemem() : totalmem() - process.memoryUsage.rss()
    return Math.min(
      spare(Math.min(totalmem(), ...groups.map(({ limit }) => limit)), free),
      ...groups.map(({ limit, available }) => spare(limit, available)),
    )
  } catch {
    // The available memory cannot be read, as when the process has run out of file descriptors.
    return Infinity
  }
}
