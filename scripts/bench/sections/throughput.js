import { writeFileSync } from 'node:fs'
import { drawChart } from '../chart.js'
import { compare } from '../measure.js'
import { figure, printSpeeds } from '../report.js'
import { WORKLOADS } from '../workloads.js'

export async function run(flags) {
  const results = {}
  for (const name of flags.workloads) {
    const workload = WORKLOADS[name]
    const { keys, inFlight, writes } = workload
    console.log(
      `\n${name}: ${figure(keys)} keys, ${inFlight} in flight a worker, ${writes * 100}% writes`,
    )
    results[name] = printSpeeds(await compare(name, workload, flags), workload.targets)
  }
  if (flags.chart) writeFileSync(flags.chart, drawChart(results))
  return results
}
