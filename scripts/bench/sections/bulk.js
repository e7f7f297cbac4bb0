/** How long another client waits during bulk calls, alone and together, on a large store with tags. */
import { setTimeout as sleep } from 'node:timers/promises'
import { withCluster } from '../cluster.js'
import { quietly } from '../quiet.js'
import { figure, percent, printTable, verdict } from '../report.js'

const HERE = import.meta.url
const SCALE = import.meta.resolve('./scale.js')
const HOUR = 3_600_000
const PAGE = 10_000
const MB = 1_000_000

const times = (count, call) => Promise.all(Array.from({ length: count }, (_, i) => call(i)))
const inVain = (cache, count) => times(count, (i) => cache.deleteByPrefix(`none ${i}`))
const isEmptyAfter = async (cache, work) => (await work, (await cache.size()) === 0)

async function writeLarge(cache, count, bytes) {
  const value = 'x'.repeat(bytes)
  for (let i = 0; i < count; i++) if (!(await cache.set(`large ${i}`, value))) return false
  return true
}

async function countKeys(cache) {
  let count = 0
  for await (const entry of cache) if (entry) count++
  return count
}

/** Each resolves to whether it did its work. The store is full, and only for `prune` have its entries expired. */
const JOBS = {
  prune: (cache) => isEmptyAfter(cache, cache.purgeStale()),
  clear: (cache) => isEmptyAfter(cache, cache.clear()),
  shrink: async (cache) => (await cache.configure({ max: 10 }), (await cache.size()) === 10),
  'prefix deletion': async (cache, entries) => (await cache.deleteByPrefix('key:')) === entries,
  'tag deletion': async (cache, entries) => (await cache.deleteByTag('all')) === entries,
  listing: async (cache, entries) => (await countKeys(cache)) === entries,
  'a prefix that matches nothing': async (cache) => (await inVain(cache, 1))[0] === 0,
  '1,000 such at once': async (cache) => (await inVain(cache, 1000)).every((count) => count === 0),
  'a value of 10 MB': (cache) => writeLarge(cache, 1, 10 * MB),
  'a value of 60 MB': (cache) => writeLarge(cache, 1, 60 * MB),
  'deletions, and 100 values of 1 MB': async (cache) =>
    (await Promise.all([writeLarge(cache, 100, MB), inVain(cache, 32)]))[0],
  'deletions, then pop and clear': (cache) =>
    isEmptyAfter(
      cache,
      Promise.all([
        cache.deleteByPrefix('key:1'),
        cache.pop(),
        cache.deleteByTag('all'),
        cache.clear(),
      ]),
    ),
  'eight listings, deletions and a shrink': async (cache) => {
    const listings = times(8, () => countKeys(cache))
    const deletions = times(32, (i) => cache.deleteByTag(`shop ${i}`))
    await Promise.all([listings, deletions, inVain(cache, 32), cache.configure({ max: 10 })])
    return (await cache.size()) === 10
  },
}

export async function fill({ shared }, entries, ttl) {
  for (let from = 0; from < entries; from += PAGE) {
    const entry = (_, i) => [`key:${from + i}`, String(from + i).padEnd(20, 'x')]
    const tags = ['all', `shop ${(from / PAGE) % 100}`]
    await shared.setMany(Array.from({ length: Math.min(PAGE, entries - from) }, entry), {
      ttl,
      tags,
    })
  }
  await shared.configure({ maxSize: await shared.calculatedSize() })
}

export async function work({ shared }, job, entries) {
  const start = performance.now()
  if (!(await JOBS[job](shared, entries))) throw new Error(`${job} did not do its work.`)
  return performance.now() - start
}

const pauseOf = (job, entries) =>
  withCluster(
    { peer: 'hivecache', workers: 2, heap: 512 },
    async ({ workers: [worker, other] }) => {
      await Promise.all([worker.run(SCALE, 'open', 'full'), other.run(SCALE, 'open', 'other')])
      await worker.run(HERE, 'fill', entries, job === 'prune' ? 1 : HOUR)
      await other.run(SCALE, 'startProbe')
      const took = await worker.run(HERE, 'work', job, entries)
      await sleep(200)
      return { took, wait: await other.run(SCALE, 'stopProbe') }
    },
  )

export async function run({ entries, attempts }) {
  console.log(`\nbulk: long work on ${figure(entries)} entries, and another writer's longest wait`)
  const pauses = {}
  for (const job of Object.keys(JOBS))
    pauses[job] = await quietly(() => pauseOf(job, entries), attempts)
  const rows = Object.entries(pauses).map(([job, { took, wait, stolen }]) => [
    job,
    figure(took),
    figure(wait, 1),
    percent(stolen),
    verdict(50, wait < 50),
  ])
  printTable([['', 'took ms', 'wait ms', 'stolen', ''], ...rows])
  return pauses
}
