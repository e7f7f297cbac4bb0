/** How long `hivecache restart` takes under a stream of writes, and how long a snapshot takes. */
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { figure, median, printTable, verdict } from '../report.js'
import { withScratch } from '../scratch.js'
import { daemonPid } from './recovery.js'

const COMMAND = join(import.meta.dirname, '../../../dist/esm/cli/hivecache.js')
const NAME = 'hand-over'
const PAGE = 5000
const WRITES_PER_MS = 20
/** Writes go on for this long after a restart, while the clients move and the old daemon exits. */
const AFTERMATH_MS = 1500

/** The options of entry `i`. Its tags are shared by all entries, by a thousandth of them, by ten, and by none. */
const KINDS = {
  untagged: () => undefined,
  'four tags': (i) => ({
    tags: ['all', `group:${i % 1000}`, `page:${Math.floor(i / 10)}`, `row:${i}`],
  }),
}

async function open(entries, options) {
  const { SharedCache } = await import('hivecache')
  const settings = { max: 2 * entries, ttl: 3_600_000, timeout: 1000 }
  return SharedCache.open({ name: NAME, failsafe: 'reject', ...settings, ...options })
}

const write = (cache, i, optionsOf) => cache.set(`key:${i}`, `${i}`.padEnd(100, '.'), optionsOf(i))

async function fill(cache, entries, optionsOf) {
  for (let from = 0; from < entries; from += PAGE) {
    const length = Math.min(PAGE, entries - from)
    await Promise.all(Array.from({ length }, (_, i) => write(cache, from + i, optionsOf)))
  }
}

/** Restarts the daemon while this process overwrites random keys at a steady rate, and awaits none of them. */
async function restartUnderWrites(cache, entries, optionsOf) {
  const result = { ms: Infinity, longestWait: 0, failed: 0 }
  const start = performance.now()
  const restart = promisify(execFile)(process.execPath, [COMMAND, 'restart', '--name', NAME])
  restart.finally(() => (result.ms = performance.now() - start)).catch(() => {})
  let last
  for (let made = 0; performance.now() - start < result.ms + AFTERMATH_MS; await sleep(1)) {
    for (const now = performance.now(); made < (now - start) * WRITES_PER_MS; made++) {
      last = write(cache, Math.floor(Math.random() * entries), optionsOf).then(
        () => (result.longestWait = Math.max(result.longestWait, performance.now() - now)),
        () => result.failed++,
      )
    }
  }
  await Promise.all([restart, last])
  return result
}

async function measureRestarts({ entries, rounds }, optionsOf) {
  const shared = await open(entries)
  try {
    await fill(shared, entries, optionsOf)
    const results = []
    while (results.length < rounds)
      results.push(await restartUnderWrites(shared, entries, optionsOf))
    if ((await shared.size()) !== entries) throw new Error('A hand-over lost entries.')
    return {
      restart: median(results.map(({ ms }) => ms)),
      longestWait: Math.max(...results.map(({ longestWait }) => longestWait)),
      failed: results.reduce((sum, { failed }) => sum + failed, 0),
    }
  } finally {
    const pid = await daemonPid({ shared })
    await shared.close()
    process.kill(pid, 'SIGKILL')
  }
}

/** The times include the start and the end of the daemon's process, which has a heap of 128 MB. */
async function measureSnapshot({ entries }, optionsOf, directory, children) {
  async function serve() {
    const flags = ['--name', NAME, '--snapshot', join(directory, 'snapshot'), '--json']
    const args = ['--max-old-space-size=128', COMMAND, 'serve', ...flags]
    const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] })
    children.push(child)
    const exit = once(child, 'exit')
    const [line] = await Promise.race([once(child.stdout, 'data'), exit])
    if (!Buffer.isBuffer(line)) throw new Error('The daemon ended before it served.')
    return { loaded: JSON.parse(line).loaded, stop: () => (child.kill(), exit) }
  }
  const first = await serve()
  const shared = await open(entries, { autostart: false })
  await fill(shared, entries, optionsOf).finally(() => shared.close())
  const start = performance.now()
  await first.stop()
  const saved = performance.now()
  if ((await serve()).loaded !== entries) throw new Error('A snapshot lost entries.')
  return { save: saved - start, load: performance.now() - saved }
}

const inScratch = (measure, ...args) =>
  withScratch((directory, children) => {
    process.env.HIVECACHE_DIR = directory
    return measure(...args, directory, children).finally(() => delete process.env.HIVECACHE_DIR)
  })

export async function run(flags) {
  const results = {}
  for (const [kind, optionsOf] of Object.entries(KINDS)) {
    const restarts = await inScratch(measureRestarts, flags, optionsOf)
    results[kind] = { ...restarts, ...(await inScratch(measureSnapshot, flags, optionsOf)) }
  }

  const all = Object.values(results)
  const perMillion = (ms) => (ms * 1000) / flags.entries
  const row = (title, cell) => [title, ...all.map(cell)]
  console.log(
    `\nhand-over: ${figure(flags.entries)} values of 100 bytes with TTLs, and ${flags.rounds} restarts ` +
      `under ${figure(1000 * WRITES_PER_MS)} writes a second`,
  )
  printTable([
    ['', ...Object.keys(results)],
    row('restart, median s a million', ({ restart }) => figure(perMillion(restart), 2)),
    row("a write's longest wait, ms", ({ longestWait }) => figure(longestWait)),
    row('failed calls', ({ failed }) => figure(failed)),
    row('snapshot saved, s a million', ({ save }) => figure(perMillion(save), 2)),
    row('snapshot loaded, s a million', ({ load }) => figure(perMillion(load), 2)),
  ])
  const slowest = perMillion(Math.max(...all.map(({ restart }) => restart)))
  const hasFailed = all.some(({ failed }) => failed > 0)
  const ratio = results['four tags'].load / results.untagged.load
  console.log(`  restart ${verdict('1 s a million, no failed call', slowest <= 1 && !hasFailed)}`)
  console.log(
    `  a tagged snapshot loads in ${figure(ratio, 2)} × the time ${verdict(2, ratio <= 2)}`,
  )
  return results
}
