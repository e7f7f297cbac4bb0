/** How long clients go without service when a daemon that they started is killed. */
import { withCluster } from '../cluster.js'
import { figure, median, verdict } from '../report.js'
import { withScratch } from '../scratch.js'

const KILLS = 10

export async function daemonPid({ shared }) {
  const { clientOf } = await import('../../../dist/esm/worker/client-of.js')
  return (await clientOf(shared).callOrThrow('overview', [])).pid
}

export async function open(context, directory) {
  const { SharedCache } = await import('hivecache')
  process.env.HIVECACHE_DIR = directory
  context.shared = await SharedCache.open({ name: 'recovery', max: 100 })
}

/** Until a new daemon answers, with the namespace's settings. */
export async function served({ shared }) {
  while ((await shared.configure())?.max !== 100);
}

async function timeKills(directory, workers) {
  const times = []
  let pid
  try {
    await withCluster({ peer: 'hivecache', workers }, async ({ all }) => {
      await all(import.meta.url, 'open', directory)
      ;[pid] = await all(import.meta.url, 'daemonPid')
      while (times.length < KILLS) {
        const start = performance.now()
        process.kill(pid, 'SIGKILL')
        await all(import.meta.url, 'served')
        times.push(performance.now() - start)
        ;[pid] = await all(import.meta.url, 'daemonPid')
      }
    })
  } finally {
    if (pid) process.kill(pid, 'SIGKILL')
  }
  return times
}

export async function run({ workers = 4 }) {
  const times = await withScratch((directory) => timeKills(directory, workers))
  const [middle, worst] = [median(times), Math.max(...times)]
  console.log(`\nrecovery: ${KILLS} kills of the daemon, until all ${workers} clients are served`)
  console.log(
    `  median ${figure(middle)} ms, worst ${figure(worst)} ms ${verdict(1000, worst <= 1000)}`,
  )
  return { median: middle, worst }
}
