/** One process, against lru-cache with each call awaited. */
import { withCluster } from '../cluster.js'
import { sideBySide } from '../turns.js'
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
    const peers = await sideBySide(
      { ...flags, peers: ['lru-cache', 'clone: false', 'clone: true'] },
      (peer, _round, use) =>
        withCluster({ peer: 'hivecache', workers: 0 }, async ({ owner }) => {
          await owner.run(import.meta.url, 'open', peer, ttl)
          await owner.run(LOAD, 'prepare', workload)
          await owner.run(LOAD, 'preload')
          return use({ drive: async (seconds) => [await owner.run(LOAD, 'drive', 1, seconds)] })
        }),
    )
    printTable([
      ['', 'ns a call'],
      ...Object.entries(peers).map(([peer, { perSecond }]) => [peer, figure(1e9 / perSecond)]),
    ])
    for (const [peer, target] of Object.entries({ 'clone: false': 2, 'clone: true': 4 })) {
      const ratio = peers['lru-cache'].perSecond / peers[peer].perSecond
      console.log(
        `  ${peer} takes ${figure(ratio, 2)} × the time ${verdict(target, ratio <= target)}`,
      )
    }
    results[ttl] = peers
  }
  return results
}
