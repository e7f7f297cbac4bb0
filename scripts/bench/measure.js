/** Measures the peers on one workload. */
import { resolve } from 'node:path'
import { withCluster } from './cluster.js'
import { profiled } from './profile.js'
import { sideBySide } from './turns.js'

const LOAD = import.meta.resolve('./load.js')

/** Resolves as `sideBySide` does. */
export function compare(name, workload, flags) {
  const workers = workload.workers ?? flags.workers ?? 2
  // Workers that share the cores need as much CPU each to warm up, and a turn must be long beside the
  // time that it takes to start them all.
  const crowding = Math.max(workers / 2, 1)
  const times = { warmup: flags.warmup * crowding, seconds: flags.seconds * Math.sqrt(crowding) }
  const buildOf = (peer) => (peer === 'baseline' ? resolve(flags.baseline) : undefined)
  return sideBySide({ ...flags, ...times }, (peer, round, use) =>
    withLoadedCluster(peer, { ...workload, build: buildOf(peer) }, workers, (cluster) => {
      const prefix = flags.profile && resolve(flags.profile, `${name}-${peer}-${round + 1}`)
      return use({
        drive: (seconds) => cluster.all(LOAD, 'drive', workload.inFlight, seconds),
        watch: prefix && ((work) => profiled(cluster, prefix, work)),
      })
    }),
  )
}

export function withLoadedCluster(peer, workload, workers, use) {
  const settings = { max: workload.max, options: workload.options, build: workload.build }
  return withCluster({ peer, workers, settings }, async (cluster) => {
    await cluster.all(LOAD, 'prepare', workload)
    await cluster.workers[0].run(LOAD, 'preload')
    if (workload.writes < 1) await cluster.all(LOAD, 'readHot')
    return use(cluster)
  })
}
