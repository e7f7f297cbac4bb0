/**
 * The file by which an owner announces a pause (see common/pauses.ts) to the clients that it has yet to
 * welcome. It cannot send them a frame, because it may not even have accepted their sockets.
 */
import { rmSync, statSync, writeFileSync } from 'node:fs'
import { debug } from '../../common/debug.js'
import { messageOf } from '../../common/errors.js'
import { MAX_PAUSE_MS } from '../../common/pauses.js'
import { type Address, fileOf } from './address.js'

export function markPause(address: Address, isPaused: boolean): void {
  const marker = fileOf(address, 'paused')
  try {
    if (isPaused) writeFileSync(marker, '', { mode: 0o600 })
    else rmSync(marker, { force: true })
  } catch (error) {
    debug('cannot announce a pause: %s', messageOf(error))
  }
}

/** Ask only while a socket shows that the owner lives, because one that is killed leaves its marker. */
export function isPauseMarked(address: Address): boolean {
  try {
    const marker = statSync(fileOf(address, 'paused'), { throwIfNoEntry: false })
    return marker !== undefined && Math.abs(Date.now() - marker.mtimeMs) < MAX_PAUSE_MS
  } catch {
    return false
  }
}
