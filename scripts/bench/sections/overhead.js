/** The defaults beside reads through the socket, and beside the policy `'s3-fifo'`. */
import { compare } from '../measure.js'
import { printSpeeds } from '../report.js'
import { WORKLOADS } from '../workloads.js'

const CASES = {
  busy: WORKLOADS.busy,
  writes: WORKLOADS.writes,
  'writes that evict': { ...WORKLOADS.writes, skew: 0.8, max: 1000 },
}

export async function run(flags) {
  const results = {}
  for (const [name, workload] of Object.entries(CASES)) {
    console.log(`\noverhead: ${name}`)
    const peers = ['hivecache', 'no-near', 's3-fifo']
    results[name] = printSpeeds(await compare(name, workload, { ...flags, peers }), {
      'no-near': 0.9,
    })
  }
  return results
}
