/** One process, against lru-cache with each call awaited. */
import { withCluster } from '../cluster.js'
import { inRounds } from '../turns.js'
import { quietly } from '../quiet.js'
import { figure, printTable, verdict } from '../report.js'
import { WORKLOADS } from '../workloads.js'

const LOAD = import.meta.resolve('../load.js')
const workload = { ...WORKLOADS.busy, inFlight: 1 }

export async function open(context, peer, ttl) {
  const { SharedCache } = await import('hivecache')
  const { LRUCache } = await import('lru-cache')
  const options = { max: workload.keys, ttl }
  context.index = 0
  context.cache =
    peer === 'lru-cache'
      ? new LRUCache(options)
      : new SharedCache({ ...options, clone: peer === 'clone: true' })
}

export async function run(flags) {
  const results = {}
  for (const ttl of [0, 3_600_000]) {
    console.log(`\nlocal: one process, 10% writes, ${ttl ? 'with' : 'without'} TTLs`)
    const peers = await inRounds(
      { ...flags, peers: ['lru-cache', 'clone: false', 'clone: true'] },
      (peer) =>
        withCluster({ peer: 'hivecache', workers: 0 }, async ({ owner }) => {
          await owner.run(import.meta.url, 'open', peer, ttl)
          await owner.run(LOAD, 'prepare', workload)
          await owner.run(LOAD, 'preload')
          await owner.run(LOAD, 'drive', 1, flags.warmup)
          const { calls, start, end } = await quietly(() =>
            owner.run(LOAD, 'drive', 1, flags.seconds),
          )
          return { ns: ((end - start) * 1e6) / calls }
        }),
    )
    printTable([
      ['', 'ns a call'],
      ...Object.entries(peers).map(([peer, { ns }]) => [peer, figure(ns)]),
    ])
    for (const [peer, target] of Object.entries({ 'clone: false': 2, 'clone: true': 4 })) {
      const ratio = peers[peer].ns / peers['lru-cache'].ns
      console.log(
        `  ${peer} takes ${figure(ratio, 2)} × the time ${verdict(target, ratio <= target)}`,
      )
    }
    results[ttl] = peers
  }
  return results
}
