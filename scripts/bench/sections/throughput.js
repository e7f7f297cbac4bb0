import { writeFileSync } from 'node:fs'
import { drawChart } from '../chart.js'
import { compare } from '../measure.js'
import { printSpeeds } from '../report.js'
import { WORKLOADS } from '../workloads.js'

export async function run(flags) {
  const results = {}
  for (const name of flags.workloads) {
    const workload = WORKLOADS[name]
    const { inFlight, writes, options } = workload
    const given = options ? `, options ${JSON.stringify(options)}` : ''
    console.log(`\n${name}: ${inFlight} in flight a worker, ${writes * 100}% writes${given}`)
    results[name] = printSpeeds(await compare(name, workload, flags), workload.targets)
  }
  if (flags.chart) writeFileSync(flags.chart, drawChart(results))
  return results
}
