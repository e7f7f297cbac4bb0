/** The change log's file. */
import { randomBytes } from 'node:crypto'
import {
  closeSync,
  existsSync,
  ftruncateSync,
  openSync,
  readdirSync,
  rmSync,
  truncateSync,
  writeSync,
} from 'node:fs'
import { join } from 'node:path'
import { type Address, checkDirectory, fileOf } from '../protocol/address.js'
import { PRESENCE_MS } from '../protocol/change-log.js'
import { realNow, sleep } from '../protocol/timers.js'
import type { LogFile } from './change-log.js'
import { discard } from './claim.js'

/** Each log has a name of its own, so that a client that finds the name knows that it is this log. */
export function createLogFile(address: Address): LogFile {
  checkDirectory(address.directory)
  const path = fileOf(address, `${randomBytes(6).toString('hex')}.changes`)
  const fd = openSync(path, 'wx', 0o600)
  return {
    path,
    write(bytes, length, position) {
      if (writeSync(fd, bytes, 0, length, position) < length) throw new Error('a short write')
    },
    isPresent: () => existsSync(path),
    kill() {
      const truncated = succeeds(() => ftruncateSync(fd, 0))
      succeeds(() => closeSync(fd))
      discard(path)
      // The file is now gone or read-only, which clients notice in time. No reply may leave before.
      if (!truncated) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, PRESENCE_MS + 1)
    },
  }
}

/**
 * A new owner does this before it answers anyone. Otherwise: B is blocked and has not seen the old
 * owner's socket close; A sets k in the new owner; B finds no news in the old log, and serves its k.
 */
export async function killOldLogs({ directory, id }: Address): Promise<void> {
  for (const file of readdirSync(directory)) {
    if (!file.startsWith(`${id}.`) || !file.endsWith('.changes')) continue
    succeeds(() => truncateSync(join(directory, file)))
    rmSync(join(directory, file), { force: true })
  }
  // For an old log that had been removed already, and that a client still has open.
  for (const end = realNow() + PRESENCE_MS; realNow() <= end;) await sleep(end - realNow())
}

function succeeds(action: () => void): boolean {
  try {
    action()
    return true
  } catch {
    return false
  }
}
