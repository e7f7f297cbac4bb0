/**
 * Loading and saving a snapshot file. A snapshot may be loaded only if no owner has served since it was
 * written, because that owner may have deleted or replaced any value in it. Three rules ensure this:
 *
 * - Loading durably removes the file before anything is served, so there is no snapshot after a crash.
 * - Each owner first signs `<file>.owner`: it writes there its id and the identity of the snapshot that
 *   it found. An owner does not save once a later owner has signed, and a snapshot that an earlier owner
 *   found and left is not loaded.
 * - A daemon that starts without the snapshot option, as one that a client starts does, finds the
 *   snapshot's path in the runtime directory, and signs for that snapshot too.
 */
import { randomBytes } from 'node:crypto'
import {
  closeSync,
  constants,
  existsSync,
  fsyncSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  type Stats,
  statSync,
  writeFileSync,
} from 'node:fs'
import { dirname, resolve } from 'node:path'
import { adviseOnDenial, isDenial, isRestricted } from '../../common/denials.js'
import { CacheError, codeOf, messageOf, warn } from '../../common/errors.js'
import { inPause } from '../../common/pauses.js'
import { readText } from '../../files/read-text.js'
import { type Address, fileOf, WINDOWS } from '../../protocol/transport/address.js'
import type { Owner } from '../owner.js'
import { discard } from '../server/election.js'
import { checkSnapshot, readSnapshot, writeSnapshot } from './format.js'

export class Snapshot {
  readonly path: string
  /** Entries that `load` brought in. */
  loaded = 0

  readonly #owner: Owner
  readonly #address: Address | undefined
  readonly #id = randomBytes(8).toString('hex')
  readonly #signature: string
  readonly #draft: string
  /** True if the file at `path` could not be loaded. It is then never removed or replaced. */
  #foreign = false
  #wasSaved = false

  /** `address` is given only for a daemon. */
  constructor(path: string, owner: Owner, address?: Address) {
    this.path = resolve(path)
    this.#signature = `${this.path}.owner`
    this.#draft = `${this.path}.partial`
    this.#owner = owner
    this.#address = address
  }

  /**
   * Loads the snapshot and removes it. Warns if the file is unusable. Throws if the path is such that a
   * snapshot could never be saved there.
   */
  load(): void {
    inPause(() => this.#load())
  }

  #load(): void {
    this.#attempt('used', () => {
      checkGrants([this.path, this.#signature, this.#draft])
      const [, foundBefore] = readText(this.#signature).split('\n')
      const stats = statSync(this.path, { throwIfNoEntry: false })
      if (stats && !stats.isFile()) throw new Error('it is not a file')
      const found = identityOf(stats)
      this.#sign(found)
      if (stats) this.#read(found === foundBefore)
      // Remove the file even if `statSync` found none, because an earlier owner may have just saved one.
      if (!this.#foreign) rmSync(this.path, { force: true })
      syncDirectory(this.path)
    })
  }

  /** Why `save` has written nothing though it has not thrown, if that is so. */
  get omission(): string | undefined {
    if (this.#wasSaved) return undefined
    const reason = this.#foreign
      ? 'the file that is there could not be loaded, and is never replaced'
      : `another owner has used it since, or ${this.#signature} has been removed`
    return `The snapshot ${this.path} is not written: ${reason}.`
  }

  /**
   * Writes the snapshot. Nothing may change the stores meanwhile. Throws if the file cannot be written.
   */
  save(): void {
    if (this.#foreign) return
    const draft = this.#draft
    this.#attempt('written', () => {
      if (!this.#isLatest()) return
      this.#owner.finishWork()
      try {
        const skipped = writeDurably(draft, (fd) => writeSnapshot(fd, this.#owner))
        if (skipped > 0) this.#warn(`lacks ${skipped} entries that cannot leave this process.`)
        if (!this.#isLatest()) return
        if (this.#address) tryToWrite(fileOf(this.#address, 'saved'), this.path)
        renameSync(draft, this.path)
        // Check the signature again, and remove the snapshot if a later owner has signed. That owner
        // signs before it looks for the file, so if it missed this file, its signature is visible here.
        this.#wasSaved = this.#isLatest()
        rmSync(this.#wasSaved ? this.#signature : this.path)
        syncDirectory(this.path)
      } finally {
        discard(draft)
      }
    })
  }

  /** Undoes `save`, for an owner whose stores are about to change after all. */
  retract(): void {
    if (this.#foreign || readText(this.#signature) !== '') return
    this.#attempt('removed', () => {
      this.#sign('')
      rmSync(this.path, { force: true })
      syncDirectory(this.path)
    })
  }

  #read(foundBefore: boolean): void {
    let fd: number | undefined
    try {
      checkSnapshot((fd = openSync(this.path, 'r')))
      if (foundBefore) {
        this.#warn(
          'is out of date, because an owner has served since it was written. It is dropped.',
        )
      } else {
        this.loaded = readSnapshot(fd, this.#owner)
      }
    } catch (error) {
      this.#foreign = true
      this.#warn(
        `cannot be loaded: ${messageOf(error)}. The cache starts empty. The file is left as it is, ` +
          'and no snapshot will be written until it is moved away and the owner is restarted.',
      )
    } finally {
      if (fd !== undefined) closeSync(fd)
    }
  }

  #sign(found: string): void {
    writeDurably(this.#signature, (fd) => writeFileSync(fd, `${this.#id}\n${found}\n`))
  }

  /** Throws if it cannot tell, as for lack of descriptors, so that no snapshot is left out in silence. */
  #isLatest(): boolean {
    try {
      return readFileSync(this.#signature, 'utf8').startsWith(this.#id)
    } catch (error) {
      // An owner that has saved removes the signature, but not its directory.
      if (codeOf(error) === 'ENOENT' && (this.#wasSaved || existsSync(dirname(this.path))))
        return false
      throw error
    }
  }

  #warn(problem: string): void {
    warn('ERR_CACHE_SNAPSHOT', `The snapshot ${this.path} ${problem}`)
  }

  #attempt(verb: string, action: () => void): void {
    try {
      action()
    } catch (cause) {
      throw failure(this.path, verb, cause)
    }
  }
}

function failure(path: string, verb: string, cause: unknown): CacheError {
  let reason = codeOf(cause) === 'ENOENT' ? 'its directory does not exist' : messageOf(cause)
  if (isDenial(cause)) reason = adviseOnDenial(cause, dirname(path))
  const message = `The snapshot ${path} cannot be ${verb}: ${reason}.`
  return new CacheError('ERR_CACHE_SNAPSHOT', message, { cause })
}

/**
 * Throws as Node would if the permission model keeps this process from one of the files. Otherwise the
 * missing grant would show only at shutdown, when the entries are lost.
 */
function checkGrants(paths: string[]): void {
  const isGranted = (path: string): boolean =>
    process.permission.has('fs.read', path) && process.permission.has('fs.write', path)
  const denied = isRestricted() && paths.find((path) => !isGranted(path))
  if (denied)
    throw Object.assign(new Error(`${denied} has no grant`), { code: 'ERR_ACCESS_DENIED' })
}

/**
 * Marks as out of date a snapshot that an earlier daemon at this address saved and nobody has loaded.
 * Every daemon calls this before it serves, and after loading any snapshot of its own.
 */
export function markSnapshotOutdated(address: Address): void {
  const note = fileOf(address, 'saved')
  const path = readText(note)
  try {
    const stats = path ? statSync(path, { throwIfNoEntry: false }) : undefined
    if (stats) {
      writeDurably(`${path}.owner`, (fd) =>
        writeFileSync(fd, `passed over\n${identityOf(stats)}\n`),
      )
      syncDirectory(path)
    }
  } catch (cause) {
    throw failure(path, 'marked as out of date', cause)
  }
  discard(note)
}

const identityOf = (stats: Stats | undefined): string =>
  stats ? `${stats.ino} ${stats.size} ${stats.mtimeMs}` : ''

/**
 * Writes a file and syncs it to disk. The file is always created anew, so that it has mode 600 and
 * cannot be a link that someone left at the path.
 */
function writeDurably<T>(path: string, write: (fd: number) => T): T {
  rmSync(path, { force: true })
  const { O_WRONLY, O_CREAT, O_EXCL, O_SYNC = 0 } = constants
  // The permission model forbids fsync whatever is granted, so there each write syncs itself.
  const fd = openSync(path, O_WRONLY | O_CREAT | O_EXCL | (isRestricted() ? O_SYNC : 0), 0o600)
  try {
    const result = write(fd)
    if (!isRestricted()) fsyncSync(fd)
    return result
  } finally {
    closeSync(fd)
  }
}

function syncDirectory(path: string): void {
  if (WINDOWS || isRestricted()) return
  const fd = openSync(dirname(path), 'r')
  try {
    fsyncSync(fd)
  } finally {
    closeSync(fd)
  }
}

function tryToWrite(path: string, text: string): void {
  try {
    writeFileSync(path, text, { mode: 0o600 })
  } catch {
    // The runtime directory may have gone. That is no reason to lose the whole snapshot.
  }
}
