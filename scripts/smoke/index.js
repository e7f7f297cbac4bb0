/**
 * A quick test of the built package under whichever runtime runs this file:
 *
 *   RUNTIME scripts/smoke/index.js [--peer OTHER_RUNTIME [--emulated]] [--skip CASE] [CASE ...]
 *
 * It needs no test framework, so that it runs wherever hivecache does.
 *
 * `--emulated` is for qemu-user, which keeps no robust list. An owner there must refuse to share its
 * memory, so the peer serves the race, whose reader needs near reads.
 */
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { STORED_ON_BUN } from './samples.js'

const STEPS = join(import.meta.dirname, 'steps.js')
const COMMAND = join(import.meta.dirname, '../../dist/esm/cli/hivecache.js')
const NAME = 'smoke'
const WINDOWS = process.platform === 'win32'
const CASE_MS = 240_000

const { values: flags, positionals: chosen } = parseArgs({
  allowPositionals: true,
  options: {
    peer: { type: 'string' },
    emulated: { type: 'boolean' },
    skip: { type: 'string', multiple: true, default: [] },
  },
})
const [OWN, PEER] = [{}, { runtime: flags.peer }]

/** Checks the path that a client says its reads took, given the runtime of its owner. */
function checked(path, owner = OWN) {
  if (process.platform !== 'linux') assert.match(path, /^socket/)
  else if (flags.emulated && owner === OWN) assert.match(path, /^socket: .*robust list/)
  else assert.equal(path, 'shared memory')
  return path
}

/** One case's runtime directory and processes. */
class Site {
  folder = mkdtempSync(join(tmpdir(), 'hive-smoke-'))
  directory = join(this.folder, 'Run')
  daemonPid
  #children = []

  /** The child has `done`, a promise of its output that rejects unless it exits with 0. */
  start(args, { runtime = process.execPath, directory = this.directory, input } = {}) {
    const child = spawn(runtime, args, { env: { ...process.env, HIVECACHE_DIR: directory } })
    this.#children.push(child)
    let [stdout, stderr] = ['', '']
    child.stdout.setEncoding('utf8').on('data', (text) => (stdout += text))
    child.stderr.setEncoding('utf8').on('data', (text) => (stderr += text))
    child.stdin.on('error', () => {}).end(input)
    child.done = once(child, 'close').then(([code]) => {
      assert.ok(code === 0, `${args.join(' ')} exited with ${code}\n${stderr}`)
      return stdout.trim()
    })
    return child
  }

  alone = (step) => this.start([STEPS, step]).done
  client = (step, options) => this.start([STEPS, step, NAME], options).done
  command = (args, options) => this.start([COMMAND, ...args, '--timeout', '60s'], options).done

  /** Resolves once the daemon serves, to a function that stops it. */
  async serve(args = [], options = {}) {
    const daemon = this.start([COMMAND, 'serve', '--name', NAME, ...args], options)
    this.daemonPid = daemon.pid
    await Promise.race([once(daemon.stdout, 'data'), daemon.done])
    return () => Promise.all([this.command(['stop', '--name', NAME]), daemon.done])
  }

  async close() {
    const running = this.#children.filter((child) => child.exitCode === null && !child.signalCode)
    for (const child of running) child.kill('SIGKILL')
    await Promise.allSettled(running.map((child) => child.done))
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 })
  }
}

/** A case may resolve to a remark for the report. */
const CASES = {
  local: (site) => site.alone('local'),
  cluster: (site) => site.alone('cluster'),
  thread: (site) => site.alone('thread'),

  async daemon(site) {
    const stop = () => site.command(['stop', '--name', NAME])
    let path
    try {
      await site.client('start')
      path = await site.client('read')
    } catch (error) {
      // There may be no daemon to stop, which is not the error to report.
      await stop().catch(() => {})
      throw error
    }
    await stop()
    return checked(path)
  },

  async race(site) {
    const owner = flags.emulated ? PEER : OWN
    await site.serve([], owner)
    const [path] = await Promise.all([site.client('watch'), site.client('overwrite')])
    return checked(path, owner)
  },

  /** A client that is blocked while its owner is killed must not go on reading that owner's memory. */
  async death(site) {
    if (process.platform !== 'linux') return 'skipped: there is no shared memory'
    await site.serve()
    return checked(await site.start([STEPS, 'outlive', NAME, String(site.daemonPid)]).done)
  },

  async exit(site) {
    await site.serve()
    await site.client('exit')
    assert.equal(await site.command(['get', 'n']), '200')
    await site.client('exitMidWrite')
    await site.client('readAfterExit')
  },

  async snapshot(site) {
    const args = ['--snapshot', join(site.folder, 'snapshot')]
    const stop = await site.serve(args)
    await site.client('write')
    await stop()
    await site.serve(args)
    return checked(await site.client('read'))
  },

  async command(site) {
    const stop = await site.serve()
    await site.client('write')
    // Windows ignores letter case in a path.
    const directory = WINDOWS ? site.directory.toUpperCase() : site.directory
    const listed = JSON.parse(await site.command(['list', '--json'], { directory }))
    assert.deepEqual(
      listed.map(({ name }) => name),
      [NAME],
    )
    const dump = await site.command(['dump'])
    await stop()
    assert.deepEqual(
      readdirSync(site.directory).filter((file) => /\.(sock|pipe)$/.test(file)),
      [],
    )
    await site.serve()
    await site.command(['load', '-'], { input: dump })
    await site.client('read')
  },

  async 'stored-on-bun'(site) {
    await site.serve()
    const lines = STORED_ON_BUN.map(([value], key) => JSON.stringify({ key, type: 'v8', value }))
    const loading = site.command(['load', '-'], { input: lines.join('\n') })
    if (!process.versions.bun) return assert.rejects(loading, /only Bun reads/)
    await loading
    await site.client('readStoredOnBun')
    if (flags.peer) await site.client('readStoredOnBun', PEER)
  },
}

if (flags.peer) {
  const between = (writer, reader) => async (site) => {
    await site.serve([], writer)
    await site.client('write', writer)
    return checked(await site.client('read', reader), writer)
  }
  CASES['to-peer'] = between(OWN, PEER)
  CASES['from-peer'] = between(PEER, OWN)
}

for (const name of chosen.length > 0 ? chosen : Object.keys(CASES)) {
  if (flags.skip.includes(name)) continue
  const site = new Site()
  let timer
  try {
    assert.ok(Object.hasOwn(CASES, name), `the cases are ${Object.keys(CASES).join(', ')}`)
    const late = new Promise(
      (_, fail) => (timer = setTimeout(fail, CASE_MS, new Error('it did not end'))),
    )
    const remark = await Promise.race([CASES[name](site), late])
    console.log(`ok   ${name}${remark ? ` (${remark})` : ''}`)
  } catch (error) {
    process.exitCode = 1
    console.log(`FAIL ${name}: ${error.message}`)
  }
  clearTimeout(timer)
  await site.close()
}
