/**
 * How much more memory the owner may take. Linux grants memory that it does not have, and later kills
 * a process for it. So the owner looks at what is left before it grows, and evicts when that is little.
 */
import { freemem, totalmem } from 'node:os'
import { realNow } from '../../common/timers.js'
import { readText } from '../../files/read-text.js'

const MiB = 1024 * 1024
/** The owner may take this many bytes between two checks of the available memory. */
const STEP = 16 * MiB
/**
 * How long to wait after a refused allocation before asking again. A refusal is slow, because V8 first
 * runs several full garbage collections.
 */
const RETRY_MS = 10_000

/** The bytes that the machine has, or the container if that has fewer. */
export function memoryLimit(): number {
  return Math.min(totalmem(), process.constrainedMemory?.() || Infinity)
}

export class Headroom {
  /** Bytes that may be taken before the available memory is checked again. */
  #credit = STEP
  #retryAt = 0

  /**
   * Asks to take `bytes`. Returns false if that would leave the machine or container too little memory.
   */
  take(bytes: number): boolean {
    if (bytes > this.#credit) {
      if (realNow() < this.#retryAt) return false
      this.#credit = Math.max(this.#credit, Math.min(spareMemory(), Math.max(bytes, STEP)))
      if (bytes > this.#credit) return false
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
    this.#credit = Math.min(this.#credit + bytes, STEP + bytes)
  }
}

/** The bytes that are available, less a reserve for the application's own heaps. */
function spareMemory(): number {
  const limit = memoryLimit()
  const reserve = Math.min(Math.max(limit / 10, 32 * MiB), 256 * MiB)
  try {
    // Outside Linux, `freemem` leaves out memory that the system would readily give up, so it is not
    // used.
    if (process.platform !== 'linux') return limit - process.memoryUsage.rss() - reserve
    const inContainer = limit < totalmem() ? process.availableMemory() + pageCache() : Infinity
    return Math.min(freemem(), inContainer) - reserve
  } catch {
    // The available memory cannot be read, as when the process has run out of file descriptors.
    return Infinity
  }
}

/** A cgroup counts its cached files as used memory, though the kernel drops them when it needs room. */
function pageCache(): number {
  const groups = readText('/proc/self/cgroup')
  const version1 = /^\d+:memory:(.*)$/m.exec(groups)
  const root = version1 ? '/sys/fs/cgroup/memory' : '/sys/fs/cgroup'
  const group = (version1 ?? /^0::(.*)$/m.exec(groups))?.[1] ?? ''
  // A container may have its own group mounted as the root.
  const stat = readText(`${root}${group}/memory.stat`) || readText(`${root}/memory.stat`)
  const fields = stat.matchAll(/^(?:in)?active_file (\d+)$/gm)
  return [...fields].reduce((sum, [, bytes]) => sum + Number(bytes), 0)
}
