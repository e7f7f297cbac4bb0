/** Measures the peers on one workload. */
import { resolve } from 'node:path'
import { withCluster } from './cluster.js'
import { profiled } from './profile.js'
import { median, quantile } from './report.js'

const LOAD = import.meta.resolve('./load.js')

/** Resolves to `{ [peer]: { perSecond, p50, p99, rounds } }`: medians, with latencies in µs. */
export async function compare(name, workload, flags) {
  const rounds = Object.fromEntries(flags.peers.map((peer) => [peer, []]))
  for (let round = 0; round < flags.rounds; round++) {
    // The peers take turns, and a different one goes first, so that drift falls on all alike.
    for (const turn of flags.peers.keys()) {
      const peer = flags.peers[(turn + round) % flags.peers.length]
      const profile = flags.profile && resolve(flags.profile, `${name}-${peer}-${round + 1}`)
      rounds[peer].push(await measure(peer, workload, { ...flags, profile }))
    }
  }
  const summarize = (rounds) => {
    const middle = (field) => median(rounds.map((round) => round[field]))
    return { perSecond: middle('perSecond'), p50: middle('p50'), p99: middle('p99'), rounds }
  }
  return Object.fromEntries(flags.peers.map((peer) => [peer, summarize(rounds[peer])]))
}

function measure(peer, workload, { workers = 2, seconds, warmup, profile }) {
  const settings = { options: workload.options }
  return withCluster({ peer, workers, settings }, async (cluster) => {
    await cluster.all(LOAD, 'prepare', workload)
    await cluster.workers[0].run(LOAD, 'preload')
    await cluster.all(LOAD, 'readAll')
    await cluster.all(LOAD, 'drive', workload.inFlight, warmup)
    const drive = () => cluster.all(LOAD, 'drive', workload.inFlight, seconds)
    const runs = await (profile ? profiled(cluster, profile, drive) : drive())

    const calls = runs.reduce((sum, run) => sum + run.calls, 0)
    const elapsed = Math.max(...runs.map((r) => r.end)) - Math.min(...runs.map((r) => r.start))
    const latencies = Float64Array.from(runs.flatMap((run) => run.latencies)).sort()
    return {
      perSecond: (calls / elapsed) * 1000,
      p50: quantile(latencies, 0.5) * 1000,
      p99: quantile(latencies, 0.99) * 1000,
    }
  })
}
