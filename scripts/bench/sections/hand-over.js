/** How long a client's write waits while `hivecache restart` replaces a daemon with a million entries. */
import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { figure, median } from '../report.js'
import { withScratch } from '../scratch.js'
import { daemonPid } from './recovery.js'

const COMMAND = join(import.meta.dirname, '../../../dist/esm/cli/hivecache.js')
const ENTRIES = 1_000_000
const PAGE = 10_000
const RESTARTS = 5

/** Resolves to the longest wait of a client that counts throughout one restart. */
async function longestWait(cache) {
  let isOver = false
  const restart = promisify(execFile)(process.execPath, [COMMAND, 'restart', '--name', 'hand-over'])
  restart.finally(() => setTimeout(() => (isOver = true), 1500)).catch(() => {})
  let longest = 0
  for (let count = await cache.incr('count'); !isOver;) {
    const start = performance.now()
    if ((await cache.incr('count')) !== ++count) throw new Error('A count was lost or doubled.')
    longest = Math.max(longest, performance.now() - start)
  }
  await restart
  return longest
}

async function measure(directory) {
  const { SharedCache } = await import('hivecache')
  process.env.HIVECACHE_DIR = directory
  const options = { name: 'hand-over', max: 2 * ENTRIES, ttl: 3_600_000, timeout: 1000 }
  const shared = await SharedCache.open({ ...options, failsafe: 'reject' })
  try {
    for (let from = 0; from < ENTRIES; from += PAGE) {
      const entry = (_, i) => [`key:${from + i}`, String(from + i).padEnd(100, '.')]
      await shared.setMany(Array.from({ length: PAGE }, entry))
    }
    const waits = []
    while (waits.length < RESTARTS) waits.push(await longestWait(shared))
    if ((await shared.size()) !== ENTRIES + 1) throw new Error('Entries were lost.')
    return waits
  } finally {
    const pid = await daemonPid({ shared })
    await shared.close()
    process.kill(pid, 'SIGKILL')
    delete process.env.HIVECACHE_DIR
  }
}

export async function run() {
  const waits = await withScratch(measure)
  const [middle, worst] = [median(waits), Math.max(...waits)]
  console.log(`\nhand-over: ${RESTARTS} restarts with a million 100-byte entries that have TTLs`)
  console.log(`  a write's longest wait: median ${figure(middle)} ms, worst ${figure(worst)} ms`)
  return { median: middle, worst }
}
