/** Hit rate against size for each eviction policy, on a file of keys, through one real worker. */
import { writeFileSync } from 'node:fs'
import { basename } from 'node:path'
import { drawCurves } from '../chart.js'
import { withCluster } from '../cluster.js'
import { figure, printTable } from '../report.js'
import { traceOf } from './trace.js'

const TRACE = import.meta.resolve('./trace.js')
const POLICIES = ['lru', 's3-fifo']
const SIZES = [125, 250, 500, 1000, 2000, 4000, 8000]

export async function run({ trace, chart }) {
  const { file, keys } = traceOf(trace)
  const rates = Object.fromEntries(POLICIES.map((policy) => [policy, []]))
  for (const max of SIZES) {
    for (const policy of POLICIES) {
      const setup = { peer: 'hivecache', workers: 1, settings: { max, options: { policy } } }
      const hits = await withCluster(setup, ({ owner }) => owner.run(TRACE, 'replay', file))
      rates[policy].push((100 * hits) / keys.length)
    }
  }
  console.log(
    `\npolicies: hits in percent of the ${figure(keys.length)} requests of ${basename(file)}`,
  )
  printTable([
    ['entries', ...SIZES.map((size) => figure(size))],
    ...POLICIES.map((policy) => [policy, ...rates[policy].map((rate) => figure(rate, 1))]),
  ])
  if (chart) writeFileSync(chart, drawCurves(`Hit rate on ${basename(file)}`, SIZES, rates))
  return { sizes: SIZES, rates }
}
