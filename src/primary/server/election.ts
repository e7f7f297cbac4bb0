/**
 * Makes this process the one owner at an address, without a file lock, which Node does not have.
 *
 * Unlinking a dead owner's socket and binding a new one is a race: A and B both find it dead, A
 * binds, B unlinks A's. So each candidate listens on a socket of its own, `<id>.<token>.claim`, and
 * only then tries the others'. Of two that overlap, at least one sees the other, so at most one
 * finds itself alone. That one wins, keeps its claim while it lives, and points `<id>.sock` at it.
 *
 * Only a refused connection means death. The kernel accepts for a process that is slow or stopped.
 */
import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync, readlinkSync, renameSync, rmSync, symlinkSync } from 'node:fs'
import { createServer, type Server, type Socket } from 'node:net'
import { basename, join } from 'node:path'
import { debug } from '../../common/debug.js'
import { digest } from '../../common/digest.js'
import { CacheError, codeOf, messageOf } from '../../common/errors.js'
import { sleep } from '../../common/timers.js'
import {
  type Address,
  ensureDirectory,
  fileOf,
  refusal,
  socketPath,
  WINDOWS,
} from '../../protocol/transport/address.js'
import { connectTo, withShortPath } from '../../protocol/transport/sockets.js'

/**
 * How often a candidate competes. A rival that has neither won nor left by then is taken to be a stopped
 * process, and keeps its claim.
 */
const ATTEMPTS = 50

export interface Claim {
  /** False once something else has removed the claim's files. */
  isIntact(): boolean
  /** Stops listening and removes the files. Synchronous, so that it can run at exit. */
  release(): void
}

/** Resolves to undefined if the address has a living owner. `accept` is called only for a winner. */
export async function claim(
  address: Address,
  accept: (socket: Socket) => void,
): Promise<Claim | undefined> {
  try {
    ensureDirectory(address.directory)
    if (WINDOWS) return await claimName(socketPath(address), accept)
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      if (await isAlive(socketPath(address))) return undefined
      const won = await compete(address, accept)
      if (won) return won
      await sleep(Math.random() * Math.min(5 * 2 ** attempt, 100))
    }
    return undefined
  } catch (cause) {
    if (cause instanceof CacheError) throw cause
    throw refusal(address.directory, `cannot hold a socket (${messageOf(cause)})`, cause)
  }
}

/**
 * Takes a lock that still works if the runtime directory is emptied: on Linux, a socket in the abstract
 * namespace. Any process may connect to such a socket, so it never carries data. Resolves to undefined
 * if another process has the lock.
 */
export async function lock(address: Address): Promise<Pick<Claim, 'release'> | undefined> {
  const none = { release(): void {} }
  if (process.platform !== 'linux') return none
  // Pad the name to full length, because Node versions differ in how they pad a shorter one.
  const name = `\0hivecache-${digest(fileOf(address, 'lock'), 64)}`.padEnd(107, '-')
  return claimName(name, (socket) => socket.destroy()).catch(() => none)
}

/**
 * Claims a Windows pipe or an abstract socket. The system gives such a name to one process at a time,
 * and frees it when that process dies.
 */
async function claimName(
  name: string,
  accept: (socket: Socket) => void,
): Promise<Claim | undefined> {
  try {
    const server = await listen(name, accept)
    return { isIntact: () => true, release: () => void server.close() }
  } catch (error) {
    if (codeOf(error) === 'EADDRINUSE') return undefined
    throw error
  }
}

/** A socket that listens under a claim's name. Until it is published, no client finds it. */
export interface Candidacy extends Claim {
  /** The socket's name in the runtime directory. */
  readonly file: string
}

/**
 * Listens on a new claim. While it does, no other candidate can win, so a daemon can hand the address
 * over to it with `publish`, and leave no moment in which the address is free.
 */
export async function stand(
  address: Address,
  accept: (socket: Socket) => void,
): Promise<Candidacy> {
  const token = randomBytes(4).toString('hex')
  const [draft, own] = [fileOf(address, `${token}.new`), fileOf(address, `${token}.claim`)]
  const published = socketPath(address)
  const server = await withShortPath(draft, (path) => listen(path, accept))
  const isPublished = (): boolean => linkTarget(published) === basename(own)
  const release = (): void => {
    // While we still listen nobody else can publish, so the link cannot change between these steps.
    if (isPublished()) discard(published)
    discard(own)
    server.close()
  }
  try {
    // The socket gets its claim name only once it listens. Between bind and listen it refuses
    // connections, and a rival would take it for dead.
    renameSync(draft, own)
  } catch (error) {
    release()
    throw error
  }
  return { file: basename(own), isIntact: () => isPublished() && existsSync(own), release }
}

/** Points the address at a claim, in one step. Only the winner of the address may call this. */
export function publish(address: Address, file: string): void {
  const draft = fileOf(address, `${randomBytes(4).toString('hex')}.new`)
  symlinkSync(file, draft)
  renameSync(draft, socketPath(address))
}

async function compete(
  address: Address,
  accept: (socket: Socket) => void,
): Promise<Claim | undefined> {
  let won = false
  const own = await stand(address, (socket) => (won ? accept(socket) : socket.destroy()))
  try {
    if (await hasRival(address, own.file)) return undefined
    publish(address, own.file)
    won = true
    return own
  } finally {
    if (!won) own.release()
  }
}

async function hasRival({ directory, id }: Address, own: string): Promise<boolean> {
  for (const file of readdirSync(directory)) {
    if (!file.startsWith(`${id}.`) || !file.endsWith('.claim') || file === own) continue
    if (await isAlive(join(directory, file))) return true
    // A token is never used twice, so the dead claim's file cannot since have become a new candidate's.
    discard(join(directory, file))
  }
  return false
}

export async function isAlive(path: string): Promise<boolean> {
  try {
    const socket = await connectTo(path)
    socket.destroy()
    return true
  } catch (error) {
    const code = codeOf(error)
    if (code === 'ECONNREFUSED' || code === 'ENOENT' || code === 'ENOTSOCK') return false
    // The listen backlog is full, so the process is alive but is not accepting connections.
    if (code === 'EAGAIN' || code === 'ECONNRESET') return true
    throw error
  }
}

function listen(path: string, accept: (socket: Socket) => void): Promise<Server> {
  return new Promise((resolve, reject) => {
    const server = createServer((socket) => accept(socket.unref()))
    // This listener stays attached, so that a failed accept (no descriptor left) cannot end the process.
    server.on('error', reject)
    // Without `exclusive`, a cluster worker would have its primary listen for it.
    server.listen({ path, exclusive: true }, () => resolve(server.unref()))
  })
}

function linkTarget(path: string): string | undefined {
  try {
    return readlinkSync(path)
  } catch {
    return undefined
  }
}

/** Removes a file if it can. If a claim is left behind, the next owner finds it dead and removes it. */
export function discard(path: string): void {
  try {
    rmSync(path, { force: true })
  } catch (error) {
    debug('cannot remove a runtime file: %s', messageOf(error))
  }
}
