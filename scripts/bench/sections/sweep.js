/** The busy workload, with one thing changed at a time. */
import { compare } from '../measure.js'
import { printSpeeds } from '../report.js'
import { WORKLOADS } from '../workloads.js'

const large = { bytes: 1_000_000, keys: 100, inFlight: 8 }

const CASES = {
  'values of 100 B': { bytes: 100 },
  'values of 10 kB': { bytes: 10_000 },
  'values of 1 MB, 100 keys, 8 in flight': large,
  // Redis's client-side cache has no bound.
  'the same, with room for a near copy of each': {
    ...large,
    options: { near: { maxSize: 2 ** 28 } },
  },
  '32 workers': { workers: 32 },
  '100,000 keys': { keys: 100_000 },
  '1,000,000 keys': { keys: 1_000_000, max: 1_000_000 },
}

export async function run(flags) {
  const results = {}
  for (const [name, change] of Object.entries(CASES)) {
    console.log(`\nsweep: ${name}`)
    const workload = { ...WORKLOADS.busy, ...change }
    results[name] = printSpeeds(await compare(name, workload, flags))
  }
  return results
}
