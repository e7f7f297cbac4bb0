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
  '8 workers': { workers: 8 },
  '32 workers': { workers: 32 },
  '100,000 keys': { keys: 100_000 },
  '1,000,000 keys': { keys: 1_000_000, max: 1_000_000 },
}

export async function run(flags) {
  const results = {}
  for (const [name, change] of Object.entries(CASES)) {
    console.log(`\nsweep: ${name}`)
    // Workers that share the cores need as much CPU each to warm up.
    const warmup = (flags.warmup * (change.workers ?? 2)) / 2
    // And a turn must be long beside the time that it takes to start them all.
    const seconds = flags.seconds * Math.sqrt((change.workers ?? 2) / 2)
    const workload = { ...WORKLOADS.busy, ...change }
    // Each worker's writes outdate the copies of all the others, so with many they may not pay.
    const peers = change.workers ? [...new Set([...flags.peers, 'no-near'])] : flags.peers
    results[name] = printSpeeds(await compare(name, workload, { ...flags, warmup, seconds, peers }))
  }
  return results
}
