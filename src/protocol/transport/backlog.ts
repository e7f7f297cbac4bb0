/**
 * Tells a full backlog from a dead listener, on macOS and the BSDs. They answer both with ECONNREFUSED,
 * where Linux answers the first with EAGAIN. So on those systems a claim's name has its process's id,
 * and a refusal means death only once that process has gone.
 */
import { execFile } from 'node:child_process'
import { readdirSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { isMainThread } from 'node:worker_threads'
import { WINDOWS } from './address.js'

/** `ps` gives a start time in whole seconds, and may round it up. */
const ROUNDING_MS = 2000
const PS_TIMEOUT_MS = 5000

const isRefusalAmbiguous = (): boolean => process.platform !== 'linux' && !WINDOWS

/** What follows the token in a claim's name. A thread adds nothing, because its process may outlive it. */
export const pidSuffix = (): string =>
  isRefusalAmbiguous() && isMainThread ? `-${process.pid}` : ''

/** Whether the socket at `path`, which has refused a connection, still has its listener. */
export async function isBacklogFull(path: string): Promise<boolean> {
  const claim = isRefusalAmbiguous() ? claimAt(path) : undefined
  if (!claim) return false
  try {
    process.kill(claim.pid, 0)
  } catch {
    // EPERM means death too: the directory is private, so another user's process is not the listener.
    return false
  }
  return hasRunSince(claim.pid, claim.madeAt)
}

/** Finds the claim by its inode, because `path` may be the claim, or either kind of link to it. */
function claimAt(path: string): { pid: number; madeAt: number } | undefined {
  try {
    const { ino, mtimeMs } = statSync(path, { bigint: true })
    for (const file of readdirSync(dirname(path))) {
      const pid = /-([1-9]\d*)\.claim$/.exec(file)?.[1]
      const stats =
        pid && statSync(join(dirname(path), file), { bigint: true, throwIfNoEntry: false })
      if (stats && stats.ino === ino) return { pid: Number(pid), madeAt: Number(mtimeMs) }
    }
  } catch {
    // The socket has been removed meanwhile.
  }
  return undefined
}

/**
 * False for a zombie, and for a later process that has been given the pid, which would otherwise keep
 * the name from every successor. True if `ps` cannot say.
 */
function hasRunSince(pid: number, time: number): Promise<boolean> {
  const env = { PATH: '/bin:/usr/bin', LC_ALL: 'C', TZ: 'UTC' }
  return new Promise<boolean>((resolve) => {
    const args = ['-o', 'stat=', '-o', 'lstart=', '-p', String(pid)]
    execFile('ps', args, { env, timeout: PS_TIMEOUT_MS }, (_error, output) => {
      const [state, ...date] = output.trim().split(/\s+/)
      const isLater = Date.parse(`${date.join(' ')} UTC`) > time + ROUNDING_MS
      resolve(!state.startsWith('Z') && !isLater)
    })
  }).catch(() => true)
}
