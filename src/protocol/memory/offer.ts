/** What an owner tells a new client about its memory, and how the client reads the owner's clock. */
import { realNow } from '../../common/timers.js'

/** An owner's `performance.now()`, on which its TTLs run, and its `machineTime()` just before. */
export interface ClockReading {
  machineTime: number
  now: number
}

export interface MemoryOffer extends ClockReading {
  layout: number
  /** The file's descriptor in the owner. */
  fd: number
  /** The file's random name. A client checks it, to be sure that the descriptor led to the right file. */
  name: string
  /**
   * The index of the header word in which the owner's mutex stores the id of the thread that locked it.
   */
  mutexWord: number
}

export const F_ADD_SEALS = 1033
export const F_GET_SEALS = 1034
export const F_SEAL_SHRINK = 2

/**
 * Whether the mutex is locked, given the value of that word. The kernel clears the id if the owner dies.
 */
export const isLocked = (mutexWord: number): boolean => (mutexWord & 0x3fffffff) !== 0

/** The time in milliseconds, on a clock that all processes share unless their time namespaces differ. */
export const machineTime = (): number => Number(process.hrtime.bigint() / 1000n) / 1000

export const readClock = (): ClockReading => ({ machineTime: machineTime(), now: realNow() })

/**
 * What to add to this process's clock to get the owner's. `askedAt` is this process's time from before
 * the offer was made. The result is never too small, so a client never serves an expired entry.
 */
export function clockOffset(offer: ClockReading, askedAt: number): number {
  const now = realNow()
  const sinceOffer = machineTime() - offer.machineTime
  const sharesClock = sinceOffer >= 0 && sinceOffer <= realNow() - askedAt
  return offer.now - (sharesClock ? now - sinceOffer : askedAt)
}
