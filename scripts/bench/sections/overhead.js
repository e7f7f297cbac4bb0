/** Reads of shared memory beside reads through the socket, and what they cost where they cannot help. */
import { compare } from '../measure.js'
import { printSpeeds } from '../report.js'
import { WORKLOADS } from '../workloads.js'

const CASES = {
  busy: WORKLOADS.busy,
  writes: WORKLOADS.writes,
}

export async function run(flags) {
  const results = {}
  for (const [name, workload] of Object.entries(CASES)) {
    console.log(`\noverhead: ${name}`)
    const peers = await compare(name, workload, { ...flags, peers: ['hivecache', 'no-near'] })
    results[name] = printSpeeds(peers, { 'no-near': 0.9 })
  }
  return results
}
