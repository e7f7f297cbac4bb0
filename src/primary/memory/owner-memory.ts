import type { Duplex } from 'node:stream'
import { isMainThread } from 'node:worker_threads'
import { debug } from '../../common/debug.js'
import { messageOf } from '../../common/errors.js'
import { inPause } from '../../common/pauses.js'
import type { ReadableMemory, Segment } from '../../protocol/memory/layout.js'
import type { MemoryOffer } from '../../protocol/memory/offer.js'
import { Arena } from './arena.js'
import { type Backing, MAX_MALLOC_BYTES, PRIVATE_BACKING } from './backing.js'
import { Seqlocks } from './seqlocks.js'
import { SharedFile } from './shared-file.js'

/** The memory that holds all of an owner's stores. It starts out private, and is shared when need be. */
export class OwnerMemory implements ReadableMemory {
  readonly arena: Arena
  readonly seqlocks: Seqlocks

  #file: SharedFile | undefined
  #problem: string | undefined
  #closed = false

  constructor(backing: Backing = PRIVATE_BACKING) {
    this.arena = new Arena(backing)
    this.seqlocks = new Seqlocks(this.arena)
    this.arena.beforeGrowth = (bytes) => {
      // Move even if no client wants the memory yet, because moving it later would be one long pause.
      if (bytes > MAX_MALLOC_BYTES && this.#problem === undefined) this.share()
    }
  }

  get header(): Int32Array {
    return this.arena.header
  }

  /** Why the memory could not be shared with clients, if an attempt has failed. */
  get problem(): string | undefined {
    return this.#file ? undefined : this.#problem
  }

  segment(number: number): Segment | undefined {
    return this.arena.segments[number]
  }

  isLive(): boolean {
    return !this.#closed
  }

  now(): number {
    return performance.now()
  }

  /** Moves the memory to a file that clients can map, if the system allows. A failure may be retried. */
  share(): void {
    if (this.#file || this.#closed) return
    // Only the first attempt loads koffi. Where sharing cannot work, every new client causes another.
    if (this.#problem === undefined) inPause(() => this.#moveToFile())
    else this.#moveToFile()
  }

  #moveToFile(): void {
    let file: SharedFile | undefined
    try {
      // A terminated thread closes its sockets before the kernel marks its mutex. A successor could then
      // take the name while clients still trusted this memory.
      if (!isMainThread) throw new Error('it runs in a worker thread')
      this.arena.moveTo((file = new SharedFile()))
      this.#file = file
      debug('the stores are in shared memory')
    } catch (error) {
      file?.close()
      if (this.#problem !== messageOf(error)) debug('no shared memory: %s', messageOf(error))
      this.#problem = messageOf(error)
    }
  }

  offer(): MemoryOffer | undefined {
    return this.#file?.offer()
  }

  sendTo(socket: Duplex): void {
    this.#file?.sendTo(socket)
  }

  /** Tells clients to stop trusting the memory. An owner must call this before it gives up its name. */
  retire(): void {
    this.#file?.retire()
  }

  /** Frees the memory. The stores must be empty, and must stay empty. */
  close(): void {
    this.#closed = true
    this.arena.close()
    this.#file?.close()
    this.#file = undefined
  }
}
