import { compare } from '../measure.js'
import { figure, printTable, verdict } from '../report.js'
import { WORKLOADS } from '../workloads.js'

/** What hivecache is set against: the fastest peer of each group. */
const RIVALS = { '1.7.4': ['1.7.4'], redis: ['redis', 'redis-csc'] }

export async function run(flags) {
  const results = {}
  for (const name of flags.workloads) {
    const workload = WORKLOADS[name]
    const { inFlight, writes, options } = workload
    const given = options ? `, options ${JSON.stringify(options)}` : ''
    console.log(`\n${name}: ${inFlight} in flight a worker, ${writes * 100}% writes${given}`)
    const peers = await compare(name, workload, flags)
    results[name] = { workload, peers, ratios: ratiosOf(peers, workload.targets) }
    print(results[name])
  }
  return results
}

function ratiosOf(peers, targets) {
  if (!peers.hivecache) return []
  return Object.entries(RIVALS).flatMap(([group, names]) => {
    const measured = names.filter((name) => peers[name])
    const [peer] = measured.sort((a, b) => peers[b].perSecond - peers[a].perSecond)
    if (!peer) return []
    // A target is against the whole group, so a part of it cannot meet one.
    const target = measured.length === names.length ? targets[group] : undefined
    return { peer, ratio: peers.hivecache.perSecond / peers[peer].perSecond, target }
  })
}

function print({ peers, ratios }) {
  const rows = Object.entries(peers).map(([peer, { perSecond, p50, p99, rounds }]) => {
    const speeds = rounds.map((round) => round.perSecond)
    const figures = [perSecond, Math.min(...speeds), Math.max(...speeds)].map((n) => figure(n))
    return [peer, ...figures, figure(p50, 1), figure(p99, 1)]
  })
  printTable([['', 'calls/s', 'worst round', 'best round', 'p50 µs', 'p99 µs'], ...rows])
  for (const { peer, ratio, target } of ratios) {
    console.log(`  ${figure(ratio, 2)} × ${peer} ${target ? verdict(target, ratio >= target) : ''}`)
  }
}
