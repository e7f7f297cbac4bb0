/** How a client starts the daemon that it found missing. */
import { spawn } from 'node:child_process'
import { existsSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join, parse } from 'node:path'
import { debug } from '../common/debug.js'
import { CacheError, codeOf, messageOf } from '../common/errors.js'
import { type Address, ensureDirectory, fileOf, refusal } from '../protocol/transport/address.js'
import { here } from './location.cjs'

/** How long clients wait for a daemon that one of them has started, before they start another. */
const STARTING_MS = 750

/**
 * The only environment variables that the daemon inherits. NODE_OPTIONS would load the application's
 * hooks, and PM2's variables would make the daemon look like an instance of the application.
 */
const INHERITED = ['PATH', 'TZ', 'LANG', 'LC_ALL', 'LD_LIBRARY_PATH', 'SystemRoot']

/** Returns at once. The caller goes on trying to connect, and calls this again if it cannot. */
export function startDaemon(address: Address, name: string): void {
  // The launcher has a distinctive name, so that no file in a bundle's folder is mistaken for it.
  const launcher = here && join(here, 'hivecache-launcher.js')
  if (!launcher || !existsSync(launcher)) {
    throw new CacheError(
      'ERR_CACHE_BUNDLED',
      "The cache daemon cannot be started, because hivecache's files are not where this program was " +
        'loaded from. If it is bundled, mark "hivecache" as external; or run `hivecache serve` yourself.',
    )
  }
  ensureDirectory(address.directory)
  if (!mayStart(address)) return

  debug('starting the daemon %j', name)
  const env: NodeJS.ProcessEnv = { HIVECACHE_DIR: address.directory }
  for (const variable of INHERITED) env[variable] = process.env[variable]
  // As JSON, a name survives the command line whatever characters it has.
  spawn(process.execPath, [launcher, JSON.stringify(name)], {
    // Run in the root directory, because the next deploy may remove the application's.
    cwd: parse(process.execPath).root,
    env,
    detached: true,
    stdio: 'ignore',
    windowsHide: true,
  })
    .on('error', (error) => debug('cannot start the daemon: %s', error.message))
    .unref()
}

/**
 * Whether this client should start the daemon. A marker file saves a crowd of clients from each
 * starting a launcher and a daemon. The marker is only a hint: if several daemons do start, the
 * election in primary/server/election.ts leaves one.
 */
function mayStart(address: Address): boolean {
  const marker = fileOf(address, 'starting')
  try {
    const begun = statSync(marker, { throwIfNoEntry: false })
    if (begun && Math.abs(Date.now() - begun.mtimeMs) < STARTING_MS) return false
    if (begun) rmSync(marker, { force: true })
    writeFileSync(marker, '', { flag: 'wx', mode: 0o600 })
    return true
  } catch (cause) {
    if (codeOf(cause) === 'EEXIST') return false
    if (codeOf(cause) === 'EMFILE' || codeOf(cause) === 'ENOENT') throw cause
    throw refusal(address.directory, `cannot be written to (${messageOf(cause)})`, cause)
  }
}
