/** Where an owner's runtime files are, and whether that place can be trusted. */
import { createHash } from 'node:crypto'
import {
  existsSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readlinkSync,
  rmSync,
  symlinkSync,
} from 'node:fs'
import { connect, type Socket } from 'node:net'
import { hostname, tmpdir, userInfo } from 'node:os'
import { basename, dirname, join, resolve } from 'node:path'
import { CacheError, codeOf, messageOf } from './errors.js'

/** An owner's files are all in `directory`, and named `<id>.<something>`. An id has no dot. */
export interface Address {
  readonly directory: string
  readonly id: string
}

export const WINDOWS = process.platform === 'win32'
/** The system silently cuts a longer socket path: 107 bytes on Linux, 103 on macOS. */
const MAX_SOCKET_PATH = 103

export function digest(text: string, length: number): string {
  return createHash('sha256').update(text, 'utf16le').digest('hex').slice(0, length)
}

/** Not XDG_RUNTIME_DIR: that is unset under cron and most supervisors, and removed at logout. */
export function runtimeDirectory(): string {
  const chosen = process.env.HIVECACHE_DIR
  if (chosen) return resolve(chosen)
  return join(tmpdir(), `hivecache-${process.geteuid?.() ?? digest(userInfo().username, 8)}`)
}

/** Containers that share a directory have the same pids, so the id says whose pid it is. */
export function primaryAddress(pid: number): Address {
  let space: string
  try {
    space = readlinkSync('/proc/self/ns/pid')
  } catch {
    space = hostname()
  }
  return { directory: runtimeDirectory(), id: `p-${pid}-${digest(space, 6)}` }
}

/** The hash tells any two names apart; the rest is for someone who lists the directory. */
export function daemonAddress(name: string): Address {
  const readable = name
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, '_')
    .slice(0, 12)
  return { directory: runtimeDirectory(), id: `d-${readable}-${digest(name, 16)}` }
}

export function fileOf(address: Address, suffix: string): string {
  return join(address.directory, `${address.id}.${suffix}`)
}

export function socketPath(address: Address): string {
  if (!WINDOWS) return fileOf(address, 'sock')
  return `\\\\.\\pipe\\hivecache-${digest(address.directory, 12)}-${address.id}`
}

/** Throws unless only this user can reach into the directory. False if it is not there. */
export function checkDirectory(directory: string): boolean {
  let stats
  try {
    stats = lstatSync(directory, { throwIfNoEntry: false })
  } catch (cause) {
    throw refusal(directory, `cannot be read (${messageOf(cause)})`, cause)
  }
  if (!stats) return false
  if (stats.isSymbolicLink()) throw refusal(directory, 'is a symbolic link')
  if (!stats.isDirectory()) throw refusal(directory, 'is not a directory')
  if (WINDOWS) return true
  if (stats.uid !== process.geteuid?.()) {
    throw refusal(directory, `belongs to another user (uid ${stats.uid})`)
  }
  if (stats.mode & 0o077) {
    const mode = (stats.mode & 0o777).toString(8)
    throw refusal(directory, `is open to other users (mode ${mode}, where 700 is needed)`)
  }
  return true
}

export function ensureDirectory(directory: string): void {
  if (checkDirectory(directory)) return
  try {
    makeDirectory(directory)
  } catch (cause) {
    throw refusal(directory, `cannot be made (${messageOf(cause)})`, cause)
  }
  // Someone else may have made it first.
  checkDirectory(directory)
}

/** Not Node's recursive mkdir, which never returns where a file system answers ENOENT, as /proc does. */
function makeDirectory(path: string): void {
  if (dirname(path) !== path && !existsSync(dirname(path))) makeDirectory(dirname(path))
  try {
    mkdirSync(path, 0o700)
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error
  }
}

export function refusal(directory: string, reason: string, cause?: unknown): CacheError {
  const message =
    `The runtime directory ${directory} ${reason}. ` +
    'Put that right, or set HIVECACHE_DIR to a private directory.'
  return new CacheError('ERR_CACHE_DIRECTORY', message, { cause })
}

/** Lets `use` bind or connect to a socket whose path is too long, through a short-lived link. */
export async function withShortPath<T>(
  path: string,
  use: (path: string) => Promise<T>,
): Promise<T> {
  if (WINDOWS || Buffer.byteLength(path) <= MAX_SOCKET_PATH) return use(path)
  const shortcut = mkdtempSync('/tmp/hivecache-link-')
  try {
    symlinkSync(dirname(path), join(shortcut, 'd'))
    return await use(join(shortcut, 'd', basename(path)))
  } finally {
    rmSync(shortcut, { recursive: true, force: true })
  }
}

let readBuffer: Buffer | undefined

/**
 * Resolves to a socket that does not keep the process alive. With `borrowing`, a `data` event's bytes
 * last only until its listeners return, which saves an allocation and a copy on each read.
 */
export function connectTo(path: string, borrowing = false): Promise<Socket> {
  return withShortPath(
    path,
    (short) =>
      new Promise((resolve, reject) => {
        const buffer = (readBuffer ??= Buffer.allocUnsafeSlow(128 * 1024))
        const callback = (length: number): boolean => (
          socket.emit('data', buffer.subarray(0, length)),
          true
        )
        const onread = borrowing ? { buffer, callback } : undefined
        const socket: Socket = connect({ path: short, onread }, () => resolve(socket.unref()))
        socket.on('error', reject)
      }),
  )
}
