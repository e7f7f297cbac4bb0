/** How a client starts the daemon that it found missing. */
import { readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { debug } from '../common/debug.js'
import { codeOf, messageOf } from '../common/errors.js'
import { discard } from '../primary/server/election.js'
import { type Address, ensureDirectory, fileOf } from '../protocol/transport/address.js'
import { checkCanLaunch, launchDaemon, writeFailure } from './launch.js'

export { launchDaemon }

/** How long clients wait for a daemon that one of them has started, before they start another. */
const STARTING_MS = 750

/** A failure that no client has followed with another attempt for this long is out of date. */
const FAILURE_MS = 5000

/**
 * Returns at once. The caller goes on trying to connect, and calls this again if it cannot. If the last
 * start has failed, whichever client made it, this throws the cause, and still tries again.
 *
 * A marker file saves a crowd of clients from each starting a launcher and a daemon, and holds the cause
 * for all of them. The marker is only a hint: if several daemons do start, the election in
 * primary/server/election.ts leaves one.
 */
export function startDaemon(address: Address, name: string): void {
  checkCanLaunch()
  ensureDirectory(address.directory)
  const marker = fileOf(address, 'starting')
  let failure = ''
  try {
    const begun = statSync(marker, { throwIfNoEntry: false })
    const age = begun ? Math.abs(Date.now() - begun.mtimeMs) : Infinity
    if (begun?.size && age < FAILURE_MS) failure = readFileSync(marker, 'utf8')
    if (age >= STARTING_MS) {
      if (begun) rmSync(marker, { force: true })
      writeFileSync(marker, failure, { flag: 'wx', mode: 0o600 })
      void launch(address, name, marker)
    }
  } catch (cause) {
    if (codeOf(cause) !== 'EEXIST') throw writeFailure(address, cause)
  }
  // This is no CacheError, which would fail calls at once: the next start may succeed.
  if (failure) throw new Error(failure)
}

async function launch(address: Address, name: string, marker: string): Promise<void> {
  debug('starting the daemon %j', name)
  try {
    await launchDaemon(address, { name })
    discard(marker)
  } catch (error) {
    if (codeOf(error) === 'ERR_CACHE_ALREADY_SERVED') return
    debug('cannot start the daemon: %s', messageOf(error))
    try {
      writeFileSync(marker, messageOf(error), { mode: 0o600 })
    } catch {
      // The next attempt meets the same trouble with the directory, and throws it.
    }
  }
}
