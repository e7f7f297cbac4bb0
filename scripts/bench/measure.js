/** Measures the peers on one workload. */
import { resolve } from 'node:path'
import { withCluster } from './cluster.js'
import { profiled } from './profile.js'
import { quietly } from './quiet.js'
import { median, quantile } from './report.js'

const LOAD = import.meta.resolve('./load.js')

/** Resolves to `{ [peer]: { perSecond, p50, p99, rounds } }`: medians, with latencies in µs. */
export function compare(name, workload, flags) {
  return inRounds(flags, (peer, round) => {
    const profile = flags.profile && resolve(flags.profile, `${name}-${peer}-${round + 1}`)
    return measure(peer, workload, { ...flags, profile })
  })
}

/** For each peer, the median of each field of what `measure` gives. */
export async function inRounds({ peers, rounds: count }, measure) {
  const rounds = Object.fromEntries(peers.map((peer) => [peer, []]))
  for (let round = 0; round < count; round++) {
    // The peers take turns, and a different one goes first, so that drift falls on all alike.
    for (const turn of peers.keys()) {
      const peer = peers[(turn + round) % peers.length]
      rounds[peer].push(await measure(peer, round))
    }
  }
  const summarize = (rounds) => {
    const middle = (field) => [field, median(rounds.map((round) => round[field]))]
    return { ...Object.fromEntries(Object.keys(rounds[0]).map(middle)), rounds }
  }
  return Object.fromEntries(peers.map((peer) => [peer, summarize(rounds[peer])]))
}

export function withLoadedCluster(peer, workload, workers, use) {
  const settings = { max: workload.max, options: workload.options }
  return withCluster({ peer, workers, settings }, async (cluster) => {
    await cluster.all(LOAD, 'prepare', workload)
    await cluster.workers[0].run(LOAD, 'preload')
    await cluster.all(LOAD, 'readHot')
    return use(cluster)
  })
}

/** From runs of `{ calls, start, end, latencies }`. */
export function summaryOf(runs) {
  const calls = runs.reduce((sum, run) => sum + run.calls, 0)
  const elapsed = Math.max(...runs.map((r) => r.end)) - Math.min(...runs.map((r) => r.start))
  const latencies = Float64Array.from(runs.flatMap((run) => run.latencies)).sort()
  return {
    perSecond: (calls / elapsed) * 1000,
    p50: quantile(latencies, 0.5) * 1000,
    p99: quantile(latencies, 0.99) * 1000,
  }
}

function measure(peer, workload, { workers = 2, seconds, warmup, profile }) {
  return withLoadedCluster(peer, workload, workload.workers ?? workers, async (cluster) => {
    await cluster.all(LOAD, 'drive', workload.inFlight, warmup)
    const drive = () => cluster.all(LOAD, 'drive', workload.inFlight, seconds)
    return quietly(async () =>
      summaryOf(await (profile ? profiled(cluster, profile, drive) : drive())),
    )
  })
}
