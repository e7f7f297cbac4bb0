/**
 * A loop of near reads never waits for I/O, so it would keep timers, sockets and this process's own
 * writes waiting for ever. Once reads have gone on for a few milliseconds in one turn of the event loop,
 * their results wait for the next turn. The reads themselves are not put off, so their order is kept.
 */
import { nextTurn, realNow, setImmediate } from '../../common/timers.js'

const TURN_MS = 4
/** Reading the clock costs a good part of a near read, so only one read in this many does it. */
const READS_A_LOOK = 16

/** When this turn's first read was made. */
let turnStart: number | undefined
let reads = 0
let pause: Promise<void> | undefined

const endTurn = (): void => void (turnStart = undefined)
const endPause = (): void => void (pause = undefined)

/** Returns a promise of a near read's result, which waits for the next turn if this one has run long. */
export function paced<T>(result: T): Promise<T> {
  if (pause !== undefined) return pause.then(() => result)
  if (turnStart === undefined) {
    turnStart = realNow()
    setImmediate(endTurn)
  } else if ((reads = (reads + 1) % READS_A_LOOK) === 0 && realNow() - turnStart > TURN_MS) {
    pause = nextTurn().then(endPause)
  }
  return Promise.resolve(result)
}
