import {
  hashAt,
  type LogAnnouncement,
  PRESENCE_MS,
  RECORD_BYTES,
  sequenceAt,
} from '../../protocol/change-log.js'

/** Hashes share these places. A copy is lost to a change of another key about once in this many. */
const KEY_PLACES = 1 << 17
/** A coarser table, which stays in the CPU's cache and usually spares a hit the look at the other. */
const COARSE_PLACES = 1 << 11
const NAMESPACE_PLACES = 1 << 10
/** Records in one read. A first read usually finds none, and each byte that it asks for is copied. */
const MIN_READ = 8
const MAX_READ = 2048

export interface LogSource {
  /** Returns the count of bytes read. */
  read(into: Buffer, length: number, position: number): number
  /** Whether the owner can still write to it, as far as the file system shows. */
  isPresent(): boolean
  close(): void
}

/**
 * A client's side of one change log. It remembers, for each hash, the latest record that named it.
 * A copy that was read at record `n` is current if no later record names its key or its namespace,
 * and if every record after `n` has been seen.
 */
export class Follower {
  readonly #records: number
  readonly #keys = new Float64Array(KEY_PLACES)
  readonly #coarse = new Float64Array(COARSE_PLACES)
  readonly #namespaces = new Float64Array(NAMESPACE_PLACES)
  readonly #bytes = Buffer.alloc(MAX_READ * RECORD_BYTES)
  readonly #view = new DataView(this.#bytes.buffer, this.#bytes.byteOffset, this.#bytes.length)
  #source: LogSource | undefined
  #next: number
  /** Every record after this one has been seen. Infinity once the place is lost or the log is dead. */
  #floor: number
  #presentAt = -Infinity
  /** It follows how much was new the last time. */
  #firstRead = MIN_READ

  constructor(source: LogSource, [, head, records]: LogAnnouncement) {
    this.#source = source
    this.#records = records
    this.#floor = head
    this.#next = head + 1
  }

  /** Whether the copy is current, as of the last `catchUp`. */
  vouchesFor(copy: { readAt: number; readonly hash: number }, namespaceHash: number): boolean {
    const { readAt } = copy
    const head = this.#next - 1
    if (readAt < this.#floor) return false
    if (readAt >= head) return true
    const { hash } = copy
    const suspect = readAt < this.#coarse[hash & (COARSE_PLACES - 1)]
    if (suspect && readAt < this.#keys[hash & (KEY_PLACES - 1)]) return false
    if (readAt < this.#namespaces[namespaceHash & (NAMESPACE_PLACES - 1)]) return false
    // Until there is more news, its hits need not look at the tables.
    copy.readAt = head
    return true
  }

  /** A reply has come that was read at this record. A reader that lost its place starts again there. */
  anchor(readAt: number): void {
    if (this.#floor !== Infinity || !this.#source) return
    this.#floor = readAt
    this.#next = readAt + 1
  }

  /** Reads all that is new. `now` must have been taken before this call. */
  catchUp(now: number): void {
    const source = this.#source
    if (!source || this.#floor === Infinity) return
    try {
      if (now - this.#presentAt >= PRESENCE_MS) {
        if (!source.isPresent()) return this.close()
        this.#presentAt = now
      }
      const from = this.#next
      let more = this.#read(source, this.#firstRead)
      // A writer that outruns this reader is given up on after one lap.
      while (more && this.#next <= from + this.#records) more = this.#read(source, MAX_READ)
      this.#firstRead = Math.min(MIN_READ + 2 * (this.#next - from), MAX_READ)
      if (more) this.#floor = Infinity
    } catch {
      this.close()
    }
  }

  close(): void {
    const source = this.#source
    this.#source = undefined
    this.#floor = Infinity
    source?.close()
  }

  /** Returns whether there may be more. */
  #read(source: LogSource, most: number): boolean {
    const first = this.#next % this.#records
    const length = Math.min(most, this.#records - first) * RECORD_BYTES
    if (source.read(this.#bytes, length, first * RECORD_BYTES) < length) {
      this.close()
      return false
    }
    for (let at = 0; at < length; at += RECORD_BYTES) {
      const sequence = sequenceAt(this.#view, at)
      if (sequence !== this.#next) {
        if (sequence !== this.#next - this.#records) this.#floor = Infinity
        return false
      }
      const hash = hashAt(this.#view, at)
      if (hash < 0) this.#namespaces[~hash & (NAMESPACE_PLACES - 1)] = sequence
      else this.#keys[hash & (KEY_PLACES - 1)] = this.#coarse[hash & (COARSE_PLACES - 1)] = sequence
      this.#next++
    }
    return true
  }
}
