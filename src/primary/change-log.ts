import {
  type LogAnnouncement,
  RECORD_BYTES,
  RING_RECORDS,
  writeRecord,
} from '../protocol/change-log.js'
import { debug } from '../protocol/debug.js'
import { messageOf } from '../protocol/errors.js'
import { realNow } from '../protocol/timers.js'

/** After a failure, how long clients go without near copies before another log is tried. */
const RETRY_MS = 1000
const MAX_UNWRITTEN = 1024

export interface LogFile {
  readonly path: string
  /** Writes all of it, or throws. */
  write(bytes: Buffer, length: number, position: number): void
  isPresent(): boolean
  /** When this returns, no client trusts the log any more. */
  kill(): void
}

/**
 * The owner's side of the change log. There is a file only while some client takes near copies.
 *
 * `commit` must run before any reply leaves, and before a call in the owner resolves. Otherwise:
 * A sets k and is answered, A tells B, B checks the log, finds nothing new, and serves its old k.
 */
export class ChangeLog {
  /** The number of the latest record, written or not. */
  head = 0
  /** Set while other processes can connect. */
  createFile: (() => LogFile) | undefined

  readonly #records: number
  /** Each client that takes copies, and the file that it has been told of. */
  readonly #followers = new Map<object, LogFile>()
  #file: LogFile | undefined
  #unwritten = 0
  #bytes = Buffer.alloc(0)
  #view = new DataView(this.#bytes.buffer)
  #failedAt = -Infinity

  constructor(records = RING_RECORDS) {
    this.#records = records
  }

  /** Whether the client may be given a copy. `announce` tells it of a log that is new to it. */
  follow(client: object, announce: (log: LogAnnouncement) => void): boolean {
    const file = this.#file ?? this.#open()
    if (!file) return false
    if (this.#followers.get(client) !== file) {
      this.#followers.set(client, file)
      announce([file.path, this.head, this.#records])
    }
    return true
  }

  /** The last client may be blocked, and not know that it was dropped: so the log dies, not just stops. */
  unfollow(client: object): void {
    if (this.#followers.delete(client) && this.#followers.size === 0) this.kill()
  }

  append(hash: number): void {
    if (this.#file === undefined) return
    writeRecord(this.#view, this.#unwritten++ * RECORD_BYTES, ++this.head, hash)
    // One write cannot go round the end of the ring.
    if (this.#unwritten === MAX_UNWRITTEN || (this.head + 1) % this.#records === 0) this.commit()
  }

  commit(): void {
    const count = this.#unwritten
    if (count === 0) return
    this.#unwritten = 0
    const position = ((this.head - count + 1) % this.#records) * RECORD_BYTES
    try {
      this.#file!.write(this.#bytes, count * RECORD_BYTES, position)
    } catch (error) {
      this.#fail(error)
    }
  }

  /** Clients stop trusting a log that has been removed. This lets them be given a new one. */
  replaceIfRemoved(): void {
    if (this.#file && !this.#file.isPresent()) this.kill()
  }

  kill(): void {
    const file = this.#file
    this.#file = undefined
    this.#unwritten = 0
    file?.kill()
  }

  #open(): LogFile | undefined {
    if (!this.createFile || realNow() - this.#failedAt < RETRY_MS) return undefined
    // Filling the ring also takes its disk space now, while no client depends on it.
    const ring = Buffer.alloc(this.#records * RECORD_BYTES)
    const view = new DataView(ring.buffer, ring.byteOffset, ring.length)
    for (let i = 0; i < this.#records; i++) writeRecord(view, i * RECORD_BYTES, i, 0)
    this.head = this.#records - 1
    this.#bytes = Buffer.alloc(MAX_UNWRITTEN * RECORD_BYTES)
    this.#view = new DataView(this.#bytes.buffer, this.#bytes.byteOffset, this.#bytes.length)
    try {
      this.#file = this.createFile()
      this.#file.write(ring, ring.length, 0)
    } catch (error) {
      this.#fail(error)
    }
    return this.#file
  }

  #fail(error: unknown): void {
    debug('no change log, and so no near copies: %s', messageOf(error))
    this.#failedAt = realNow()
    this.kill()
  }
}
