import { withCluster } from '../cluster.js'
import { PEERS } from '../peers.js'
import { figure, printTable, verdict } from '../report.js'
import { inParallel } from '../traffic.js'

const HERE = import.meta.url
const VALUE_BYTES = 100
const TTL = 3_600_000
const TARGET = { entries: 1_000_000, bytes: 250 }

export async function run({ peers, entries }) {
  console.log(`\nmemory: ${figure(entries)} values of ${VALUE_BYTES} bytes, with TTLs`)
  const results = {}
  // The two Redis set-ups differ only in the client.
  for (const peer of peers.filter((peer) => peer !== 'redis-csc')) {
    results[peer] = await measure(peer, entries)
  }
  printTable([
    ['', 'bytes an entry', 'RSS an entry'],
    ...Object.entries(results).map(([peer, { used, rss }]) => [peer, figure(used), figure(rss)]),
  ])
  if (results.hivecache && entries === TARGET.entries) {
    console.log(`  hivecache ${verdict(TARGET.bytes, results.hivecache.used <= TARGET.bytes)}`)
  }
  return { entries, peers: results }
}

function measure(peer, entries) {
  const settings = { max: entries, ttl: TTL }
  return withCluster({ peer, workers: 1, settings }, async ({ owner, workers: [worker] }) => {
    const usage = () =>
      PEERS[peer].needsRedis ? worker.run(HERE, 'redisUsage') : owner.run(HERE, 'ownerUsage')
    const before = await usage()
    await worker.run(HERE, 'fill', entries)
    const after = await usage()
    return { used: (after.used - before.used) / entries, rss: (after.rss - before.rss) / entries }
  })
}

export async function fill({ cache }, entries) {
  await inParallel(entries, 256, (index) =>
    cache.setText(`key:${index}`, String(index).padEnd(VALUE_BYTES, 'x')),
  )
  const size = await cache.size()
  if (size !== entries) throw new Error(`The cache holds ${size} of ${entries} entries.`)
}

export function ownerUsage() {
  // The buffers that one collection finds dead are counted until the next.
  globalThis.gc()
  globalThis.gc()
  const { heapUsed, external, rss } = process.memoryUsage()
  return { used: heapUsed + external, rss }
}

export async function redisUsage({ cache }) {
  const info = await cache.info('memory')
  const field = (name) => Number(info.match(new RegExp(`^${name}:(\\d+)`, 'm'))[1])
  return { used: field('used_memory'), rss: field('used_memory_rss') }
}
