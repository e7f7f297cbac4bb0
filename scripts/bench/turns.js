/**
 * A shared host's speed can drift by a third within a minute. So all peers are up at once and take
 * short turns, one at a time, and the drift falls on all alike.
 */
import { setTimeout as sleep } from 'node:timers/promises'
import { leastDisturbed, withStolen } from './quiet.js'
import { median, quantile } from './report.js'
import { seeded } from './traffic.js'

const random = seeded(1)

const TURNS = 8
/** For the work that a turn leaves behind, such as a report or a collection, which is not the next peer's. */
const PAUSE_MS = 60

/**
 * `start(peer, round, use)` sets a peer up for as long as `use({ drive, watch })` takes. `drive(seconds)`
 * resolves to runs of `{ calls, start, end, latencies }`; `watch(work)`, if any, wraps the timed part.
 *
 * Resolves to `{ [peer]: { perSecond, p50, p99, stolen, rounds } }`: medians, with latencies in µs.
 */
export function sideBySide({ peers, rounds: count, seconds, warmup, attempts }, start) {
  return medians(peers, count, async (order, round) => {
    const live = []
    const measure = async () => {
      await takeTurns(live, warmup)
      const timed = () => leastDisturbed(() => takeTurns(live, seconds), attempts)
      return live.reduce((work, { watch }) => (watch ? () => watch(work) : work), timed)()
    }
    const startFrom = (place) =>
      place === order.length
        ? measure()
        : start(order[place], round, (peer) => (live.push(peer), startFrom(place + 1)))
    return (await startFrom(0)).summaries
  })
}

/** For what is too short or too large to take turns: `measure(peer)` runs alone in each round. */
export function inRounds({ peers, rounds: count }, measure) {
  return medians(peers, count, async (order) => {
    const results = []
    for (const peer of order) results.push(await measure(peer))
    return results
  })
}

/** For each peer, the median of each field of its results. A different one goes first in each round. */
async function medians(peers, count, measureRound) {
  const rounds = Object.fromEntries(peers.map((peer) => [peer, []]))
  for (let round = 0; round < count; round++) {
    const order = peers.map((_, place) => peers[(place + round) % peers.length])
    const results = await measureRound(order, round)
    order.forEach((peer, place) => rounds[peer].push(results[place]))
  }
  return Object.fromEntries(peers.map((peer) => [peer, mediansOf(rounds[peer])]))
}

/** Drives each peer for `seconds` in all. `stolen` is that of the worst hit. */
async function takeTurns(live, seconds) {
  const turns = live.map(() => [])
  for (let turn = 0; turn < TURNS; turn++) {
    // Shuffled, so that no peer always has to follow the same one.
    const left = [...live.entries()]
    while (left.length > 0) {
      const [[place, { drive }]] = left.splice(Math.floor(random() * left.length), 1)
      turns[place].push(await withStolen(async () => ({ runs: await drive(seconds / TURNS) })))
      await sleep(PAUSE_MS)
    }
  }
  const summaries = turns.map(summaryOf)
  return { summaries, stolen: Math.max(...summaries.map(({ stolen }) => stolen)) }
}

function summaryOf(turns) {
  const lengthOf = (runs) =>
    Math.max(...runs.map((run) => run.end)) - Math.min(...runs.map((run) => run.start))
  const elapsed = turns.reduce((sum, { runs }) => sum + lengthOf(runs), 0)
  const runs = turns.flatMap((turn) => turn.runs)
  const latencies = Float64Array.from(runs.flatMap((run) => run.latencies)).sort()
  return {
    perSecond: (runs.reduce((sum, run) => sum + run.calls, 0) / elapsed) * 1000,
    p50: quantile(latencies, 0.5) * 1000,
    p99: quantile(latencies, 0.99) * 1000,
    stolen: turns.reduce((sum, { stolen }) => sum + stolen, 0) / TURNS,
  }
}

function mediansOf(rounds) {
  const middle = (field) => [field, median(rounds.map((round) => round[field]))]
  return { ...Object.fromEntries(Object.keys(rounds[0]).map(middle)), rounds }
}
