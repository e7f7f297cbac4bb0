/** How long one machine's copy outlives another's write. Two owners stand for the machines. */
import { setImmediate as nextTurn } from 'node:timers/promises'
import { freePorts, machineTime } from '../../../test/support/tools.js'
import { withCluster } from '../cluster.js'
import { quietly } from '../quiet.js'
import { startRedis } from '../redis-server.js'
import { figure, percent, printTable, quantile, verdict } from '../report.js'
import { withScratch } from '../scratch.js'

const HERE = import.meta.url
const WRITES = 1000
const KINDS = { set: 'new', delete: undefined }

export async function open(context, url) {
  const { SharedCache } = await import('hivecache')
  const { LayeredCache } = await import('hivecache/layers')
  const { redisLayer } = await import('hivecache/redis')
  const timeout = 30_000
  context.shared = await SharedCache.open({ namespace: 'copies', timeout })
  context.layered = new LayeredCache([context.shared, redisLayer({ url })], { timeout })
}

/** Resolves to when the write began. */
export async function write({ layered }, value) {
  const startedAt = machineTime()
  await layered.set('key', value ?? undefined)
  return startedAt
}

/** Leaves the machine with a copy, and starts to read it until it has gone. */
export async function watch(context) {
  const { layered, shared } = context
  while ((await layered.get('key')) !== 'old' || (await shared.get('key')) !== 'old')
    await nextTurn()
  context.gone = (async () => {
    while ((await layered.get('key')) === 'old') await nextTurn()
    return machineTime()
  })()
}

export const goneAt = ({ gone }) => gone

async function measure(writer, reader, value) {
  const times = new Float64Array(WRITES)
  for (let i = 0; i < WRITES; i++) {
    await writer.run(HERE, 'write', 'old')
    await reader.run(HERE, 'watch')
    const startedAt = await writer.run(HERE, 'write', value)
    times[i] = ((await reader.run(HERE, 'goneAt')) - startedAt) / 1000
  }
  times.sort()
  return { p50: quantile(times, 0.5), p99: quantile(times, 0.99), worst: times.at(-1) }
}

const withMachine = (url, use) =>
  withCluster({ peer: 'hivecache', workers: 1 }, async ({ workers: [worker] }) => {
    await worker.run(HERE, 'open', url)
    return use(worker)
  })

export async function run({ peers }) {
  if (!peers.includes('redis')) return undefined
  console.log(`\ninvalidation: ms from the start of a write until another machine's reads show it`)
  const results = {}
  await withScratch(async (directory, children) => {
    const [port] = await freePorts(1)
    const url = `redis://127.0.0.1:${port}`
    await startRedis(directory, children, ['--port', String(port), '--bind', '127.0.0.1'])
    await withMachine(url, (writer) =>
      withMachine(url, async (reader) => {
        for (const [kind, value] of Object.entries(KINDS))
          results[kind] = await quietly(() => measure(writer, reader, value))
      }),
    )
  })
  const rows = Object.entries(results).map(([kind, { p50, p99, worst, stolen }]) => [
    kind,
    ...[p50, p99, worst].map((ms) => figure(ms, 2)),
    percent(stolen),
    verdict(50, worst <= 50),
  ])
  printTable([['', 'p50', 'p99', `worst of ${figure(WRITES)}`, 'stolen', ''], ...rows])
  return results
}
