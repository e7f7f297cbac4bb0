/** Mixed traffic from workers that come and go, while the owner and one lasting worker are watched. */
import cluster from 'node:cluster'
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { withCluster } from '../cluster.js'
import { remote } from '../remote.js'
import { figure, median, printTable, verdict } from '../report.js'
import { seeded, valueOf } from '../traffic.js'

const HERE = import.meta.url
const SAMPLES = 20
const KEYS = 50_000

export async function startTraffic(context, seed) {
  const { SharedCache } = await import('hivecache')
  const options = { namespace: 'soak', max: 20_000, ttl: 5000, ttlAutopurge: true, timeout: 30_000 }
  const cache = await SharedCache.open({ ...options, ignoreFetchAbort: true })
  cache.on('delete', () => {})
  const random = seeded(seed)
  const CALLS = [
    [0.6, (key) => cache.get(key)],
    [0.8, (key) => cache.fetch(key, () => valueOf(key))],
    [0.95, (key) => cache.set(key, valueOf(key), { tags: [`${seed} ${key % 100}`] })],
    [0.98, (key) => cache.incr(`count ${seed} ${key}`)],
    [0.9999, (key) => cache.deleteByTag(`${seed} ${key}`)],
    [1, () => cache[Symbol.asyncIterator]().next()],
  ]
  context.calls = 0
  for (let lane = 0; lane < 16; lane++) {
    void (async () => {
      for (; ; context.calls++) {
        const dice = random()
        await CALLS.find(([share]) => dice < share)[1](Math.floor(random() ** 3 * KEYS))
      }
    })()
  }
}

/** In the primary. Resolves to the count of workers that it has killed so far. */
export async function churn(context, ms) {
  for (const end = performance.now() + ms; performance.now() < end;) {
    const { process: child } = cluster.fork()
    await remote(child).run(HERE, 'startTraffic', (context.killed = (context.killed ?? 1) + 1))
    await new Promise((resolve) => setTimeout(resolve, 500))
    child.kill('SIGKILL')
    await once(child, 'exit')
  }
  return context.killed - 1
}

export function usage({ calls }) {
  globalThis.gc()
  globalThis.gc()
  const { heapUsed, external, rss } = process.memoryUsage()
  const descriptors = readdirSync('/dev/fd').length
  return { heap: (heapUsed + external) / 2 ** 20, rss: rss / 2 ** 20, descriptors, calls }
}

export function run({ minutes }) {
  console.log(`\nsoak: ${minutes} minutes; medians of the second and of the last quarter`)
  return withCluster({ peer: 'hivecache', workers: 1 }, async ({ owner, workers: [worker] }) => {
    await worker.run(HERE, 'startTraffic', 1)
    const samples = []
    let killed
    while (samples.length < SAMPLES) {
      killed = await owner.run(HERE, 'churn', (minutes * 60_000) / SAMPLES)
      samples.push({
        owner: await owner.run(HERE, 'usage'),
        worker: await worker.run(HERE, 'usage'),
      })
    }
    const quarter = (n, who, field) =>
      median(samples.slice((n * SAMPLES) / 4, ((n + 1) * SAMPLES) / 4).map((s) => s[who][field]))
    const rows = ['owner', 'worker'].flatMap((who) =>
      [
        ['heap', 'heap MiB'],
        ['rss', 'RSS MiB'],
        ['descriptors', 'descriptors'],
      ].map(([field, name]) => {
        const [early, late] = [quarter(1, who, field), quarter(3, who, field)]
        const flat = late <= early * (field === 'descriptors' ? 1 : 1.1)
        return [`${who} ${name}`, figure(early, 1), figure(late, 1), verdict('flat', flat)]
      }),
    )
    printTable([['', 'early', 'late', ''], ...rows])
    console.log(
      `  ${figure(killed)} workers killed; the lasting one made ${figure(samples.at(-1).worker.calls)} calls`,
    )
    return samples
  })
}
