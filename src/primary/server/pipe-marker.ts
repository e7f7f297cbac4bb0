/**
 * The file by which the command finds an owner on Windows, where a pipe leaves no trace in the runtime
 * directory. It is only a hint: the command greets each owner that it lists.
 */
import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { debug } from '../../common/debug.js'
import { codeOf, messageOf } from '../../common/errors.js'
import { type Address, ensureDirectory, fileOf } from '../../protocol/transport/address.js'

interface PipeClaim {
  isIntact(): boolean
  release(): void
}

/** Keeps a marker for as long as the claim lasts. */
export function withPipeMarker(address: Address, claim: PipeClaim): PipeClaim {
  const marker = fileOf(address, 'pipe')
  const mark = (): void => {
    if (existsSync(marker)) return
    ensureDirectory(address.directory)
    writeFileSync(marker, '')
  }
  attempt(mark)
  attempt(() => removeDeadMarkers(address.directory))
  return {
    isIntact() {
      // A pipe outlasts the cleaning of its directory, so the marker is all that needs repair.
      attempt(mark)
      return claim.isIntact()
    },
    release() {
      // Remove the marker while the pipe is still ours, because after that it may be a successor's.
      attempt(() => rmSync(marker, { force: true }))
      claim.release()
    },
  }
}

/** A killed daemon's marker serves its successor. A primary's has its pid in the name, and would stay. */
function removeDeadMarkers(directory: string): void {
  for (const file of readdirSync(directory)) {
    const pid = /^p-(\d+)-[^.]+\.pipe$/.exec(file)?.[1]
    try {
      if (pid) process.kill(Number(pid), 0)
    } catch (error) {
      if (codeOf(error) === 'ESRCH') rmSync(join(directory, file), { force: true })
    }
  }
}

function attempt(work: () => void): void {
  try {
    work()
  } catch (error) {
    debug("cannot update a pipe's marker: %s", messageOf(error))
  }
}
