// The benchmark. docs/performance.md gives the method, and --help the flags.
import { writeFileSync } from 'node:fs'
import { availableParallelism, constants, cpus } from 'node:os'
import { parseFlags, usage } from './flags.js'
import { PEERS } from './peers.js'
import { redisVersion } from './redis-server.js'

/** Each is a module in ./sections whose `run(flags)` prints its results and returns them. */
const SECTIONS =
  'throughput memory trace policies overhead counters sweep local http next stale layers invalidation recovery hand-over bulk tags scale load soak'.split(
    ' ',
  )

const NEED_TRACE = ['trace', 'policies']

const defaultSections = (flags) => (flags.trace ? ['trace'] : ['throughput', 'memory'])

async function main() {
  const flags = parseFlags(SECTIONS)
  if (flags.help) return console.log(usage(SECTIONS))

  const machine = {
    cpu: cpus()[0]?.model,
    cores: availableParallelism(),
    node: process.version,
    redis: redisVersion(),
  }
  console.log(`${machine.cpu}, ${machine.cores} cores, Node ${machine.node}`)
  if (flags.peers.some((peer) => PEERS[peer].needsRedis)) {
    console.log(machine.redis ? `Redis ${machine.redis}` : 'No redis-server on the PATH: skipped.')
    flags.peers = flags.peers.filter((peer) => machine.redis || !PEERS[peer].needsRedis)
  }

  const results = { machine, flags }
  // Saved at the start too, so that a bad path fails before the minutes are spent.
  const save = () => flags.json && writeFileSync(flags.json, JSON.stringify(results, null, 2))
  save()
  const all = SECTIONS.filter(
    (name) => name !== 'soak' && (flags.trace || !NEED_TRACE.includes(name)),
  )
  const named = flags.sections.length > 0 ? flags.sections : defaultSections(flags)
  for (const name of flags.all ? all : named) {
    const { run } = await import(`./sections/${name}.js`)
    results[name] = await run(flags)
    save()
  }
}

// Exit handlers end the child processes, and a signal's default action would skip them.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]))
}
try {
  await main()
} catch (error) {
  console.error(`bench: ${error.message}`)
  process.exitCode = 1
}
