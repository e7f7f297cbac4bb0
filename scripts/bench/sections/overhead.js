/** What near copies cost where they cannot help. */
import { compare } from '../measure.js'
import { printSpeeds } from '../report.js'
import { WORKLOADS } from '../workloads.js'

const CASES = {
  'write-only': { ...WORKLOADS.busy, writes: 1 },
  'uniform over 400,000 keys': { ...WORKLOADS.busy, keys: 400_000, skew: 0 },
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
