/**
 * Makes this process the one owner at an address, without a file lock, which Node does not have.
 *
 * Unlinking a dead owner's socket and binding a new one is a race: A and B both find it dead, A
 * binds, B unlinks A's. So each candidate listens on a socket of its own, `<id>.<token>.claim`, and
 * only then tries the others'. Of two that overlap, at least one sees the other, so at most one
 * finds itself alone. That one wins, keeps its claim while it lives, and points `<id>.sock` at it.
 *
 * Only a refused connection means death. The kernel accepts for a process that is slow or stopped, until
 * its backlog is full; protocol/transport/backlog.ts tells that from death.
 */
import { randomBytes } from 'node:crypto'
import {
  existsSync,
  linkSync,
  readdirSync,
  readlinkSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
} from 'node:fs'
import type { Socket } from 'node:net'
import { basename, join } from 'node:path'
import { debug } from '../../common/debug.js'
import { isDenial } from '../../common/denials.js'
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
import { pidSuffix } from '../../protocol/transport/backlog.js'
import { connectTo, withShortPath } from '../../protocol/transport/sockets.js'
import { listen, listenIfFree } from './listen.js'
import { withPipeMarker } from './pipe-marker.js'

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
    if (WINDOWS) {
      const pipe = await claimPipe(socketPath(address), accept)
      return pipe && withPipeMarker(address, pipe)
    }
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

async function claimPipe(
  name: string,
  accept: (socket: Socket) => void,
): Promise<Claim | undefined> {
  const server = await listenIfFree(name, accept)
  return server && { isIntact: () => true, release: () => void server.close() }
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
  const [draft, own] = [
    fileOf(address, `${token}.new`),
    fileOf(address, `${token}${pidSuffix()}.claim`),
  ]
  const published = socketPath(address)
  const server = await withShortPath(draft, (path) => listen(path, accept))
  const inode = inodeOf(draft)
  // Once the socket has closed, its inode's number may be given to a successor's.
  const isPublished = (): boolean =>
    linkTarget(published) === basename(own) ||
    (server.listening && inode !== undefined && inodeOf(published) === inode)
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
  try {
    symlinkSync(file, draft)
  } catch (error) {
    if (!isDenial(error)) throw error
    // Node's permission model allows a symbolic link only to a process that may use every file. A hard
    // link is the second choice, because not every file system can make one to a socket.
    linkSync(join(address.directory, file), draft)
  }
  try {
    renameSync(draft, socketPath(address))
  } finally {
    // A rename leaves both names if they are already one file.
    discard(draft)
  }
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

function inodeOf(path: string): bigint | undefined {
  try {
    return statSync(path, { bigint: true }).ino
  } catch {
    return undefined
  }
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
