/** What four tags an entry cost an owner with a small heap, and how fast they delete. */
import { resolve } from 'node:path'
import { withCluster } from '../cluster.js'
import { figure, printTable } from '../report.js'
import { inParallel } from '../traffic.js'

const HERE = import.meta.url
const RESIDENT = import.meta.resolve('../resident.js')
const SINGLES = 20_000

const tagsOf = (i) => ['all', `shop ${i % 100}`, `user ${i >> 2}`, `order ${i}`]

/** Resolves to the µs that `work` took for each of `count` items. */
async function timed(count, work) {
  const start = performance.now()
  await work()
  return (1000 * (performance.now() - start)) / count
}

export const fill = ({ cache: { shared } }, entries) =>
  timed(entries, () =>
    inParallel(entries, 256, (i) => shared.set(`key:${i}`, i, { tags: tagsOf(i) })),
  )

export async function empty({ cache: { shared } }, entries) {
  let count = 0
  const remove = (tag) => shared.deleteByTag(tag).then((removed) => (count += removed))
  const singles = Math.min(SINGLES, entries >> 1)
  const one = await timed(singles, () => inParallel(singles, 64, (i) => remove(`order ${i}`)))
  const all = await timed(entries - singles, () => remove('all'))
  if (count !== entries) throw new Error(`The tags deleted ${count} of ${entries} entries.`)
  return { one, all }
}

export const heapUsed = () => process.memoryUsage().heapUsed

const costsOf = (entries, heap, build) =>
  withCluster(
    { peer: 'hivecache', workers: 1, heap, settings: { max: entries, build } },
    async ({ owner, workers: [worker] }) => {
      const before = await owner.run(RESIDENT, 'resident')
      const set = await worker.run(HERE, 'fill', entries)
      const bytes = ((await owner.run(RESIDENT, 'resident')) - before) / entries
      const heapMiB = (await owner.run(HERE, 'heapUsed')) / 2 ** 20
      return { bytes, heapMiB, set, ...(await worker.run(HERE, 'empty', entries)) }
    },
  )

export async function run({ entries, baseline }) {
  console.log(
    `\ntags: ${figure(entries)} counters with four tags each, in an owner with a heap of 128 MB`,
  )
  const results = { hivecache: await costsOf(entries, 128) }
  // Another build may keep its tags in the heap.
  if (baseline)
    results['baseline, with any heap'] = await costsOf(entries, undefined, resolve(baseline))
  const rows = Object.entries(results).map(([peer, costs]) => [
    peer,
    ...Object.values(costs).map((cost) => figure(cost, 1)),
  ])
  const head = [
    '',
    'bytes an entry',
    'heap MiB',
    'µs a set',
    'µs to delete one',
    'µs for each of all',
  ]
  printTable([head, ...rows])
  return results
}
