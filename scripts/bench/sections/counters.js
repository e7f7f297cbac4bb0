/** `incr` beside Redis's INCR. */
import { compare } from '../measure.js'
import { printSpeeds } from '../report.js'
import { WORKLOADS } from '../workloads.js'

export async function run(flags) {
  if (!flags.peers.includes('redis')) return undefined
  const results = {}
  for (const inFlight of [64, 1]) {
    console.log(`\ncounters: incr, with ${inFlight} in flight a worker`)
    const workload = { ...WORKLOADS.writes, inFlight, counts: true }
    const peers = await compare('counters', workload, { ...flags, peers: ['hivecache', 'redis'] })
    results[inFlight] = printSpeeds(peers)
  }
  return results
}
