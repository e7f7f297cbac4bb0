/**
 * The part of the revalidations' record that is on disk, and so does not depend on the owner.
 *
 * - A write-ahead log has a file for each revalidation that the owner has not yet confirmed. Every read
 *   consults it. Next answers a route handler's request without waiting for its revalidations, so the file
 *   is written synchronously: it is there before the response leaves.
 * - A stamp is a file whose time is that of the last revalidation. When the owner has lost its records,
 *   the stamp says whether the pages that were prerendered at build time can still be served.
 */
import { randomUUID } from 'node:crypto'
import * as fs from 'node:fs'
import { dirname, join } from 'node:path'
import { codeOf, messageOf } from '../common/errors.js'
import { BUCKET_KEYS, type Buckets, emptyBucket } from './marks.js'
import { warnOf } from './warnings.js'

/** Some file systems round a file's time down by this many milliseconds. */
const TIME_GRAIN = 2000

export interface Pending {
  readonly file: string
  readonly written: number
  readonly buckets: Buckets
}

export interface Place {
  /** The log's folder. */
  readonly log: string
  readonly stamps: readonly string[]
  /** Runs before each write. It throws if the log's parent folder is unsafe. */
  readonly prepare?: () => void
}

const isAbsent = (error: unknown): boolean => ['ENOENT', 'ENOTDIR'].includes(codeOf(error) ?? '')

export class Journal {
  readonly #place: Place

  constructor(place: Place) {
    this.#place = place
  }

  /** Returns the new file, or undefined if it cannot be written. */
  append(buckets: Buckets): string | undefined {
    const file = join(this.#place.log, `${Date.now()}-${randomUUID()}`)
    // The rename keeps readers from seeing half of it.
    const isWritten =
      this.#write(file, JSON.stringify(buckets)) &&
      attempt(() => fs.renameSync(file, `${file}.json`))
    return isWritten ? `${file}.json` : undefined
  }

  remove(file: string): void {
    attempt(() => fs.rmSync(file, { force: true }))
  }

  pending(): Pending[] {
    const { log } = this.#place
    while (fs.existsSync(log)) {
      try {
        const names = fs.readdirSync(log).filter((name) => name.endsWith('.json'))
        return names.map((name) => read(join(log, name), parseInt(name)))
      } catch (error) {
        // A file that has gone may have been merged into one that the listing missed.
        if (codeOf(error) !== 'ENOENT') throw error
      }
    }
    return []
  }

  stamp(): void {
    for (const file of this.#place.stamps) this.#write(file, '\n')
  }

  /** No revalidation that the owner has confirmed is later than this. It is 0 if there has been none. */
  lastRevalidation(): number {
    const times = this.#place.stamps.map((file) => {
      try {
        return fs.statSync(file).mtimeMs + TIME_GRAIN
      } catch (error) {
        return isAbsent(error) ? 0 : Infinity
      }
    })
    return Math.min(Math.max(...times), Date.now())
  }

  #write(file: string, text: string): boolean {
    return attempt(() => {
      this.#place.prepare?.()
      fs.mkdirSync(dirname(file), { recursive: true })
      fs.writeFileSync(file, text)
    })
  }
}

function read(file: string, written: number): Pending {
  const text = fs.readFileSync(file, 'utf8')
  try {
    return { file, written, buckets: JSON.parse(text) as Buckets }
  } catch {
    // A power cut has left it incomplete. Its tags are unknown, so it stands for all tags.
    return { file, written, buckets: everyTag(written) }
  }
}

const everyTag = (time: number): Buckets =>
  Object.fromEntries(BUCKET_KEYS.map((key) => [key, emptyBucket(time)]))

function attempt(write: () => void): boolean {
  try {
    write()
    return true
  } catch (error) {
    const risk =
      'If the owner is lost, prerendered pages may be served although they were revalidated.'
    warnOf('disk', `A revalidation cannot be noted on disk (${messageOf(error)}). ${risk}`)
    return false
  }
}
