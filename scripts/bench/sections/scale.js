/** How long another client waits while a store grows very large, and what an entry then costs. */
import { withCluster } from '../cluster.js'
import { inRounds } from '../turns.js'
import { leastDisturbed, quietly, withStolen } from '../quiet.js'
import { figure, percent, printTable, verdict } from '../report.js'
import { inParallel, seeded } from '../traffic.js'

const HERE = import.meta.url
const RESIDENT = import.meta.resolve('../resident.js')
const HOUR = 3_600_000
const READS = 500_000

export async function open(context, namespace) {
  const { SharedCache } = await import('hivecache')
  context.shared = await SharedCache.open({
    namespace,
    timeout: 30_000,
    maxSize: Infinity,
  })
}

/** Lets the tasks below write to Redis, through the client that the cluster has opened. */
export function openRedis(context) {
  context.shared = { set: (key, value) => context.cache.setText(key, String(value)) }
}

/** Resolves to the ms that it took. */
export async function fill({ shared }, entries, ttl) {
  const start = performance.now()
  await inParallel(entries, 256, (i) => shared.set(`key:${i}`, String(i).padEnd(100, 'x'), { ttl }))
  return performance.now() - start
}

export async function readAtRandom(context, entries) {
  const { shared } = context
  const random = (context.random ??= seeded(1))
  const start = performance.now()
  await inParallel(READS, 256, async () => {
    const i = Math.floor(random() * entries)
    if (!(await shared.get(`key:${i}`))?.startsWith(i))
      throw new Error(`Reading key:${i} was wrong.`)
  })
  return performance.now() - start
}

/** Gives random entries values of other sizes, so that the owner must compact. */
export async function resize({ shared }, entries) {
  const random = seeded(2)
  await inParallel(entries / 2, 256, (n) => {
    const i = Math.floor(random() * entries)
    return shared.set(`key:${i}`, String(i).padEnd(60 + (n % 5) * 20 + (n % 5 > 1 ? 20 : 0), 'x'), {
      ttl: HOUR,
    })
  })
}

export function startProbe(context) {
  context.probing = true
  context.probe = (async () => {
    let longest = 0
    while (context.probing) {
      const start = performance.now()
      await context.shared.set('probe', 1)
      longest = Math.max(longest, performance.now() - start)
    }
    return longest
  })()
}

export function stopProbe(context) {
  context.probing = false
  return context.probe
}

function withStore(use, peer = 'hivecache') {
  // Redis's client takes its TTL from the settings, and not from each call.
  const settings = peer === 'redis' ? { ttl: HOUR } : {}
  return withCluster({ peer, workers: 2, settings }, async ({ owner, workers }) => {
    const task = peer === 'redis' ? 'openRedis' : 'open'
    await Promise.all(workers.map((worker, i) => worker.run(HERE, task, `namespace ${i}`)))
    return use(owner, ...workers)
  })
}

/**
 * The longest that a writer waits while another client fills a store, and then makes it compact. Redis gets
 * the same calls. A host that stalls any process with much memory shows in its figures too.
 */
const growthPauses = (peer, entries) =>
  withStore(async (owner, worker, other) => {
    const during = (task, ...args) =>
      withStolen(async () => {
        await other.run(HERE, 'startProbe')
        await worker.run(HERE, task, entries, ...args)
        return { wait: await other.run(HERE, 'stopProbe') }
      })
    const phases = { growth: await during('fill', HOUR), compaction: await during('resize') }
    return { phases, stolen: Math.max(phases.growth.stolen, phases.compaction.stolen) }
  }, peer)

/** Calls `use(costs, timeReads)` with a full store. Times are in µs a call. */
const withFullStore = (entries, use) =>
  withStore(async (owner, worker) => {
    const before = await owner.run(RESIDENT, 'resident')
    const set = ((await worker.run(HERE, 'fill', entries, HOUR)) * 1000) / entries
    const bytes = ((await owner.run(RESIDENT, 'resident')) - before) / entries
    const timeReads = async () => ({
      get: ((await worker.run(HERE, 'readAtRandom', entries)) * 1000) / READS,
    })
    await timeReads()
    return use({ set, bytes }, timeReads)
  })

/** Both stores are there at once, so that their reads can take turns. */
const costsOf = (entries, rounds) =>
  withFullStore(entries, (small, readSmall) =>
    withFullStore(10 * entries, async (large, readLarge) => {
      const reads = await inRounds({ peers: ['small', 'large'], rounds }, (store) =>
        quietly(store === 'small' ? readSmall : readLarge),
      )
      return [
        { ...small, ...reads.small },
        { ...large, ...reads.large },
      ]
    }),
  )

export async function run({ entries, rounds, peers }) {
  console.log(
    `\nscale: another writer's longest wait, on the way to ${figure(10 * entries)} entries and there`,
  )
  const phases = {}
  for (const peer of ['hivecache', 'redis'].filter((peer) => peers.includes(peer)))
    phases[peer] = (await leastDisturbed(() => growthPauses(peer, 10 * entries), 2)).phases
  const waits = Object.entries(phases).flatMap(([peer, results]) =>
    Object.entries(results).map(([phase, { wait, stolen }]) => [
      `${peer}, ${phase}`,
      figure(wait, 1),
      percent(stolen),
      peer === 'hivecache' ? verdict(20, wait < 20) : '',
    ]),
  )
  printTable([['', 'wait ms', 'stolen', ''], ...waits])

  console.log(`\nscale: the cost of an entry at ${figure(entries)} and at ten times that`)
  const [small, large] = await costsOf(entries, rounds)
  const row = (name, field, digits) => {
    const ratio = large[field] / small[field]
    return [
      name,
      figure(small[field], digits),
      figure(large[field], digits),
      figure(ratio, 2),
      verdict(1.5, ratio <= 1.5),
    ]
  }
  printTable([
    ['', '1 ×', '10 ×', 'ratio', ''],
    row('µs a set', 'set', 2),
    row('µs a get', 'get', 2),
    row('bytes', 'bytes', 0),
  ])
  return { phases, small, large }
}
