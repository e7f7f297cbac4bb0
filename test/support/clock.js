/**
 * A clock that tests can move in a real process. It must load before hivecache, which then takes it
 * for the real one, so that an owner and its clients can be moved on together.
 */
const realNow = performance.now.bind(performance)
const realDate = Date.now
let skew = 0
let wallSkew = 0
let frozen

performance.now = () => (frozen?.now ?? realNow()) + skew
Date.now = () => (frozen?.date ?? realDate()) + skew + wallSkew

export const clock = {
  advance: (ms) => void (skew += ms),
  /** Moves the wall clock alone, as an administrator or NTP would. */
  jump: (ms) => void (wallSkew += ms),
  /** At a whole millisecond, so that sums of times are exact. */
  freeze: (date = realDate()) => void (frozen = { now: Math.ceil(realNow()), date }),
}
