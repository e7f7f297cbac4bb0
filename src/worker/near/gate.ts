/**
 * Where a link's near hits wait for the change log to be read.
 *
 * The log must be read after a `get` starts and before it is served. A read costs a system call, so
 * the hits that start together, in any namespace, make a round and share one.
 */
import type { LogAnnouncement } from '../../protocol/change-log.js'
import { debug } from '../../protocol/debug.js'
import { codeOf, messageOf } from '../../protocol/errors.js'
import { microtask, realNow, setImmediate } from '../../protocol/timers.js'
import { Follower, type LogSource } from './follower.js'

/** A loop of near hits never waits for I/O. After this long it is made to let the event loop turn. */
const HOG_MS = 4
const MAX_ROUND = 4096
const MAX_PASSES = 32
const REOPEN_MS = 1000

export interface Hit {
  /** Reads the memory that `pass` will need. The result means nothing, but must be used. */
  prefetch(): number
  /** The log has been read, at or after `now`. Must not throw. */
  pass(now: number): void
}

export class Gate {
  /** The log that copies arriving now depend on. */
  follower: Follower | undefined
  /** Only so that the compiler keeps the prefetches. */
  prefetched = 0

  readonly #openLog: (path: string) => LogSource
  #enabled = true
  /** A log that could not be opened, and when to try again. */
  #unopened: { log: LogAnnouncement; retryAt: number } | undefined
  #round: Hit[] = []
  #scheduled = false
  /** When the first round of this turn of the event loop ran. */
  #turnAt: number | undefined
  #deferred = false
  /** Rounds in a row that had one hit, and the hits that may now go without a round. */
  #loneRounds = 0
  #passes = 0

  constructor(openLog: (path: string) => LogSource) {
    this.#openLog = openLog
  }

  /** Whether to ask the owner for copies. Before the first connection it is worth a try. */
  get takesCopies(): boolean {
    if (this.#unopened && realNow() >= this.#unopened.retryAt) this.follow(this.#unopened.log)
    return this.#enabled && !this.#unopened
  }

  /** A connection has come or gone. No copy outlives the one that brought it. */
  reset(enabled: boolean): void {
    this.follower?.close()
    this.follower = this.#unopened = undefined
    this.#enabled = enabled
  }

  follow(log: LogAnnouncement): void {
    this.reset(this.#enabled)
    if (!this.#enabled) return
    try {
      this.follower = new Follower(this.#openLog(log[0]), log)
    } catch (error) {
      debug('cannot read the change log, so no near copies: %s', messageOf(error))
      // If it has gone, the owner will make another, and announce it with the next copy.
      const gone = codeOf(error) === 'ENOENT'
      if (!gone) this.#unopened = { log, retryAt: realNow() + REOPEN_MS }
    }
  }

  /**
   * For a caller that awaits each read, waiting for company only adds to the cost. After rounds of
   * one, this reads the log at once and returns the time. A real round is still tried now and then.
   */
  passAlone(): number | undefined {
    if (this.#passes === 0 || this.#scheduled || this.#turnAt === undefined) return undefined
    const now = realNow()
    if (now - this.#turnAt > HOG_MS) return undefined
    this.#passes--
    this.follower?.catchUp(now)
    return now
  }

  join(hit: Hit): void {
    if (this.#round.push(hit) >= MAX_ROUND) return this.settle()
    if (this.#scheduled) return
    this.#scheduled = true
    microtask(this.#run)
  }

  /** Serves the waiting hits now, or sends them to the owner. */
  settle(now?: number): void {
    const round = this.#round
    if (round.length === 0) return
    this.#round = []
    now ??= realNow()
    this.follower?.catchUp(now)
    // In a loop this short, the CPU waits for the memory of many copies at once, not for each in turn.
    for (let i = 0; i < round.length; i++) this.prefetched ^= round[i].prefetch()
    for (let i = 0; i < round.length; i++) round[i].pass(now)
  }

  readonly #run = (): void => {
    const now = realNow()
    if (this.#turnAt === undefined) {
      this.#turnAt = now
      setImmediate(this.#turn)
    } else if (now - this.#turnAt > HOG_MS) {
      this.#deferred = true
      return
    }
    this.#scheduled = false
    this.#loneRounds = this.#round.length === 1 ? this.#loneRounds + 1 : 0
    this.#passes = Math.min(this.#loneRounds >> 2, MAX_PASSES)
    this.settle(now)
  }

  readonly #turn = (): void => {
    this.#turnAt = undefined
    if (!this.#deferred) return
    this.#deferred = false
    // Not at once: the requests that were queued meanwhile are written later in this phase.
    setImmediate(this.#run)
  }
}
