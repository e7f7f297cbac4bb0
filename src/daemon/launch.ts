/** Runs a daemon's program in a process of its own, and learns how its start has ended. */
import { type ChildProcess, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import type { Socket } from 'node:net'
import { parse } from 'node:path'
import { adviseOnDescriptors } from '../common/descriptors.js'
import { CacheError, type CacheErrorCode, codeOf, messageOf } from '../common/errors.js'
import { discard } from '../primary/server/election.js'
import { findKoffi } from '../protocol/memory/load-koffi.cjs'
import { type Address, ensureDirectory, fileOf, refusal } from '../protocol/transport/address.js'
import { logSize, readLog } from './log.js'
import { type LaunchOptions, type Report, reportOf } from './order.js'
import { AS_LAUNCHER, programFor } from './program.js'

/**
 * The only environment variables that the daemon inherits. NODE_OPTIONS would load the application's
 * hooks, and PM2's variables would make the daemon look like an instance of the application.
 */
const INHERITED = [
  ...['PATH', 'TZ', 'LANG', 'LC_ALL', 'LD_LIBRARY_PATH'],
  ...['DENO_DIR', 'DENO_NO_UPDATE_CHECK', 'DO_NOT_TRACK'],
  ...['SystemRoot', 'SystemDrive', 'windir', 'TEMP', 'TMP', 'USERPROFILE', 'LOCALAPPDATA'],
]

/** How much of a crashed process's output an error quotes. */
const MAX_QUOTE = 2000

/** Throws if this process can never start a daemon. */
export function checkCanLaunch(): void {
  const { permission } = process as { permission?: { has(scope: string): boolean } }
  if (permission && !permission.has('child')) {
    throw new CacheError(
      'ERR_CACHE_UNAVAILABLE',
      "The daemon cannot be started, because Node's permission model forbids child processes. Run " +
        'node with --allow-child-process, or run `hivecache serve` yourself.',
    )
  }
  if (isSingleExecutable()) {
    throw new CacheError(
      'ERR_CACHE_BUNDLED',
      'The daemon cannot be started, because this application is a single executable, which runs no ' +
        'other program. Run `hivecache serve` yourself.',
    )
  }
}

/** In such an application, to run `process.execPath` would start the application again. */
function isSingleExecutable(): boolean {
  const { Bun, Deno } = globalThis as {
    Bun?: { main: string }
    Deno?: { build: { standalone?: boolean } }
  }
  if (Bun) return /^(\/\$bunfs|B:[\\/]~BUN)[\\/]/.test(Bun.main)
  if (Deno) return Deno.build.standalone === true
  const sea = process.getBuiltinModule?.('node:sea') as { isSea(): boolean } | undefined
  return 'pkg' in process || sea?.isSea() === true
}

/**
 * Starts a daemon of this release, which passes `options` to `Daemon.start`. Resolves when it serves, and
 * rejects with the cause if it cannot. The wait does not keep this process alive.
 */
export async function launchDaemon(address: Address, options: LaunchOptions): Promise<void> {
  checkCanLaunch()
  ensureDirectory(address.directory)
  const file = fileOf(address, `${randomBytes(4).toString('hex')}.cjs`)
  let report: Report
  try {
    writeProgram(file, address, options)
    report = await reportFrom(spawnLauncher(file, address), address)
  } catch (error) {
    report = reportOf(error)
  }
  const { message, code } = report
  if (message === undefined) return
  // A daemon removes the file itself, if it gets that far.
  discard(file)
  if (code?.startsWith('ERR_CACHE_')) throw new CacheError(code as CacheErrorCode, message)
  throw Object.assign(new Error(message), { code })
}

function writeProgram(file: string, address: Address, options: LaunchOptions): void {
  const order = { address, options, koffi: findKoffi() }
  const text = programFor(order)
  try {
    writeFileSync(file, text, { flag: 'wx', mode: 0o600 })
  } catch (cause) {
    throw writeFailure(address, cause)
  }
}

/** What to throw when a write to the runtime directory fails. A `CacheError` means that it will again. */
export function writeFailure(address: Address, cause: unknown): unknown {
  if (adviseOnDescriptors(cause) || codeOf(cause) === 'ENOENT') return cause
  return refusal(address.directory, `cannot be written to (${messageOf(cause)})`, cause)
}

function spawnLauncher(file: string, address: Address): ChildProcess {
  const env: NodeJS.ProcessEnv = { HIVECACHE_DIR: address.directory }
  for (const name of INHERITED) if (process.env[name] !== undefined) env[name] = process.env[name]
  return spawn(process.execPath, [file, AS_LAUNCHER], {
    // Run in the root directory, because the next deploy may remove the application's.
    cwd: parse(process.execPath).root,
    env,
    detached: true,
    stdio: ['ignore', 'pipe', 'pipe'],
    windowsHide: true,
  })
}

/** The daemon inherits the launcher's output, so that closes without a report only if both have ended. */
function reportFrom(launcher: ChildProcess, address: Address): Promise<Report> {
  const logStart = logSize(address)
  // A spawn that finds no descriptor left has no pipes.
  const pipes = [launcher.stdout, launcher.stderr].filter(Boolean) as Socket[]
  return new Promise<Report>((resolve, reject) => {
    let [output, errors] = ['', '']
    launcher.on('error', reject).unref()
    // Not every runtime's pipes have `unref`.
    for (const pipe of pipes) pipe.setEncoding('utf8').on('error', reject).unref?.()
    launcher.stderr?.on('data', (text: string) => (errors += text))
    launcher.stdout?.on('data', (text: string) => {
      const line = /^\{.*\}(?=\n)/m.exec((output += text))
      try {
        if (line) resolve(JSON.parse(line[0]) as Report)
      } catch (error) {
        resolve({ message: `its report is unreadable (${messageOf(error)})` })
      }
    })
    launcher.on('close', (code, signal) => {
      const who = code === 0 ? 'its process' : `its launcher (${signal ?? `exit code ${code}`})`
      const said = (errors + readLog(address, logStart)).trim().slice(0, MAX_QUOTE)
      resolve({
        message: `${who} ended before it served${said ? `: ${said}` : ', with no output'}`,
      })
    })
  }).finally(() => pipes.forEach((pipe) => pipe.destroy()))
}
