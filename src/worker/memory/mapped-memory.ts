import { closeSync, fstatSync, readlinkSync } from 'node:fs'
import { debug } from '../../common/debug.js'
import { messageOf } from '../../common/errors.js'
import { realNow } from '../../common/timers.js'
import {
  HEADER_BYTES,
  type ReadableMemory,
  Segment,
  SEGMENT_BYTES,
  WINDOW_BYTES,
  WINDOW_SEGMENTS,
} from '../../protocol/memory/layout.js'
import { libc } from '../../protocol/memory/libc.js'
import { mapWindow, PROT_READ, unmapWindow } from '../../protocol/memory/mapping.js'
import {
  F_GET_SEALS,
  F_SEAL_SHRINK,
  isLocked,
  type MemoryOffer,
} from '../../protocol/memory/offer.js'

/** After a window could not be mapped, reads of it go to the owner for this long. */
const RETRY_MS = 10_000

/** Whether a descriptor's link in /proc leads to the file that was offered. */
export function leadsToOffer(path: string, offer: MemoryOffer): boolean {
  return readlinkSync(path).startsWith(`/memfd:${offer.name}`)
}

/** A client's read-only mapping of an owner's memory. Each window is mapped when it is first read. */
export class MappedMemory implements ReadableMemory {
  readonly header: Int32Array

  readonly #fd: number
  readonly #mutexWord: number
  readonly #clockOffset: number
  readonly #windows: SharedArrayBuffer[] = []
  readonly #segments: Array<Segment | undefined> = []
  #retryAt = 0

  /** Takes the descriptor over, and closes it if this throws. */
  constructor(fd: number, offer: MemoryOffer, clockOffset: number) {
    this.#fd = fd
    this.#mutexWord = offer.mutexWord
    this.#clockOffset = clockOffset
    try {
      if (!leadsToOffer(`/proc/self/fd/${fd}`, offer)) throw new Error("it is not the owner's file")
      // If the file could shrink, a read past its new end would kill this process.
      const isSealed = libc('fcntl', fd, F_GET_SEALS, 0) & F_SEAL_SHRINK
      if (!isSealed) throw new Error('it is not sealed against shrinking')
      this.#mapNextWindow()
    } catch (error) {
      closeSync(fd)
      throw error
    }
    this.header = new Int32Array(this.#windows[0], 0, HEADER_BYTES / 4)
  }

  segment(number: number): Segment | undefined {
    return this.#segments[number] ?? this.#view(number)
  }

  isLive(): boolean {
    return isLocked(this.header[this.#mutexWord])
  }

  now(): number {
    return realNow() + this.#clockOffset
  }

  /** Unmaps the memory. It then reads as zeros, so `isLive` returns false. */
  close(): void {
    this.#retryAt = Infinity
    for (const window of this.#windows) unmapWindow(window, PROT_READ)
    closeSync(this.#fd)
  }

  #view(number: number): Segment | undefined {
    const window = Math.floor(number / WINDOW_SEGMENTS)
    try {
      while (this.#windows.length <= window) {
        if (realNow() < this.#retryAt) return undefined
        this.#mapNextWindow()
      }
    } catch (error) {
      debug('cannot map more of the shared memory: %s', messageOf(error))
      this.#retryAt = realNow() + RETRY_MS
      return undefined
    }
    // The view extends to the window's end, because a large block runs on past its first segment.
    const start = (number % WINDOW_SEGMENTS) * SEGMENT_BYTES
    return (this.#segments[number] = new Segment(
      this.#windows[window],
      start,
      WINDOW_BYTES - start,
    ))
  }

  #mapNextWindow(): void {
    const window = this.#windows.length
    if (fstatSync(this.#fd).size < (window + 1) * WINDOW_BYTES) throw new Error('it is too short')
    this.#windows.push(mapWindow(this.#fd, window, PROT_READ))
    for (let i = 0; i < WINDOW_SEGMENTS; i++) this.#segments.push(undefined)
  }
}
