/** Where an owner's runtime files are, and whether that place can be trusted. */
import { lstatSync, mkdirSync, readdirSync, readlinkSync } from 'node:fs'
import { hostname, tmpdir, userInfo } from 'node:os'
import { basename, dirname, join, resolve } from 'node:path'
import { adviseOnDenial, isDenial } from '../../common/denials.js'
import { adviseOnDescriptors } from '../../common/descriptors.js'
import { digest } from '../../common/digest.js'
import { CacheError, codeOf, messageOf } from '../../common/errors.js'

/** An owner's files are all in `directory`, and named `<id>.<something>`. An id has no dot. */
export interface Address {
  readonly directory: string
  readonly id: string
}

export const WINDOWS = process.platform === 'win32'

/**
 * The directory for owners' sockets and other runtime files. XDG_RUNTIME_DIR is not used, because it is
 * unset under cron and most supervisors, and is removed at logout.
 */
export function runtimeDirectory(): string {
  const chosen = process.env.HIVECACHE_DIR
  if (chosen) return resolve(chosen)
  return join(tmpdir(), `hivecache-${process.geteuid?.() ?? digest(userInfo().username, 8)}`)
}

/**
 * A cluster primary's address. Containers that share the directory can have the same pids, so the id
 * also has a hash of the pid namespace, or else of the host name.
 */
export function primaryAddress(pid: number): Address {
  let space: string
  try {
    space = readlinkSync('/proc/self/ns/pid')
  } catch {
    space = hostname()
  }
  return { directory: runtimeDirectory(), id: `p-${pid}-${digest(space, 6)}` }
}

/** A daemon's address. The hash tells names apart, and the readable part helps whoever lists the files. */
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
  return `\\\\.\\pipe\\hivecache-${digest(caseOnDisk(address.directory), 12)}-${address.id}`
}

/**
 * Spells a Windows path in the letter case that it has on disk, so that all its spellings name one pipe.
 * Lower case or `realpath`, which expands short names and junctions, would also change the usual
 * spelling, and with it the pipe on which release 0.1.0 listens.
 */
function caseOnDisk(path: string): string {
  const parent = dirname(path)
  if (parent === path) return path.replace(/^[a-z]:/, (drive) => drive.toUpperCase())
  let name = basename(path)
  try {
    const names = readdirSync(parent)
    const lower = name.toLowerCase()
    if (!names.includes(name)) name = names.find((other) => other.toLowerCase() === lower) ?? name
  } catch {
    // The name stays as it was given, if this user may not list its folder.
  }
  return join(caseOnDisk(parent), name)
}

/** Returns whether the directory exists. Throws if it does and is not private to this user. */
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
  // Check again, because another user may have created the directory first.
  checkDirectory(directory)
}

/**
 * Creates a directory and its parents. Node's recursive mkdir is not used, because it never returns on a
 * file system that answers ENOENT, as /proc does.
 */
function makeDirectory(path: string, mayLackParent = dirname(path) !== path): void {
  try {
    mkdirSync(path, 0o700)
  } catch (error) {
    if (codeOf(error) === 'EEXIST') return
    if (codeOf(error) !== 'ENOENT' || !mayLackParent) throw error
    // The parent is looked at only now, because the permission model may grant nothing above `path`.
    makeDirectory(dirname(path))
    makeDirectory(path, false)
  }
}

export function refusal(directory: string, reason: string, cause?: unknown): CacheError {
  const advice = isDenial(cause)
    ? adviseOnDenial(cause, directory)
    : (adviseOnDescriptors(cause) ?? 'Put that right, or set HIVECACHE_DIR to a private directory')
  const message = `The runtime directory ${directory} ${reason}. ${advice}.`
  return new CacheError('ERR_CACHE_DIRECTORY', message, { cause })
}
