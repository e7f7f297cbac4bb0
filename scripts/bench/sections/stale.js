/** Counts the writes after whose end some read started, and still returned an older value. */
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { machineTime } from '../../../test/support/tools.js'
import { withCluster } from '../cluster.js'
import { figure, printTable } from '../report.js'

const HERE = import.meta.url
const WRITES = 1500

export const start = ({ cache }) => cache.set('key', 0)

/** Resolves to when each version's write had ended. */
export async function write({ cache }) {
  const endedAt = [0]
  for (let version = 1; version <= WRITES; version++) {
    await sleep(1)
    await cache.set('key', version)
    endedAt.push(machineTime())
  }
  return endedAt
}

/** Resolves to when the last read of each version started. It lets messages in between bursts. */
export async function read({ cache }) {
  const lastReadAt = []
  for (let count = 1; lastReadAt.length <= WRITES; count++) {
    const startedAt = machineTime()
    lastReadAt[await cache.get('key')] = startedAt
    if (count % 100 === 0) await nextTurn()
  }
  return lastReadAt
}

export async function run({ peers }) {
  console.log(`\nstale: ${figure(WRITES)} writes beside one busy reader`)
  const results = {}
  for (const peer of peers) {
    results[peer] = await withCluster(
      { peer, workers: 2 },
      async ({ workers: [writer, reader] }) => {
        await writer.run(HERE, 'start')
        const [lastReadAt, endedAt] = await Promise.all([
          reader.run(HERE, 'read'),
          writer.run(HERE, 'write'),
        ])
        let latest = 0
        return endedAt
          .slice(1)
          .filter((end, older) => (latest = Math.max(latest, lastReadAt[older])) > end).length
      },
    )
  }
  printTable([
    ['', 'followed by a stale read'],
    ...Object.entries(results).map(([peer, n]) => [peer, figure(n)]),
  ])
  return results
}
