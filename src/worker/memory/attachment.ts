import { closeSync } from 'node:fs'
import { debug } from '../../common/debug.js'
import { codeOf, messageOf, warn } from '../../common/errors.js'
import { describeLimit, restartLimit } from '../../common/restart-limit.js'
import { setTimeout } from '../../common/timers.js'
import { LAYOUT_VERSION } from '../../protocol/memory/layout.js'
import { loadLibc } from '../../protocol/memory/libc.js'
import { clockOffset, type MemoryOffer } from '../../protocol/memory/offer.js'
import type { Address } from '../../protocol/transport/address.js'
import { hasFeature, type Welcome } from '../../protocol/wire/frames.js'
import { MappedMemory } from './mapped-memory.js'
import { mayMapAgain, MeteredMemory } from './metered-memory.js'
import { openThroughProc, openThroughSocket } from './open-file.js'

export const NEAR_IS_OFF = 'the option near is false'
const NOT_CONNECTED = 'there is no connection to the owner'

/** The codes of transient errors, after which the mapping is tried again. */
const TRANSIENT = new Set(['EMFILE', 'ENFILE', 'ENOMEM', 'EAGAIN'])
const RETRY_MS = 250
/** How often a process that has left the memory looks whether it would fit again. */
const RETURN_MS = 5000

/** This outlives the links, because a program may open and close one for every request. */
let hasWarned = false

/** What the present connection's owner has offered. */
interface Source {
  readonly pid: number
  readonly offer: MemoryOffer
  readonly clockOffset: number
}

/** Maps the shared memory of each owner that a link connects to, or records why it could not. */
export class Attachment {
  memory: MappedMemory | undefined
  /** Why there is no `memory`. Undefined while there is. */
  reason: string | undefined = NOT_CONNECTED

  readonly #address: Address | undefined
  readonly #onChange: () => void
  #source: Source | undefined
  #wanted = false
  /** Whether the process has come near its restart limit by reading the memory of this owner or an earlier one. */
  #hasLeft = false

  /** `address` is where the owner's socket should be. */
  constructor(address: Address | undefined, onChange: () => void) {
    this.#address = address
    this.#onChange = onChange
  }

  /** Until some cache on the link wants the memory, nothing is loaded or mapped. */
  want(): void {
    if (this.#wanted) return
    this.#wanted = true
    if (this.#source) void this.#attach(this.#source)
  }

  /** Takes a new owner's offer of its memory. `askedAt` is when the hello was sent. */
  connected(welcome: Welcome, askedAt: number): void {
    const { pid, memory: offer } = welcome
    if (!hasFeature(welcome, 'shared-memory')) return this.#set('the owner is of an older release')
    if (typeof offer !== 'object') return this.#set(`the owner cannot share its memory: ${offer}`)
    if (offer.layout !== LAYOUT_VERSION) {
      return this.#set('the owner is of another release, which lays its memory out differently')
    }
    this.#source = { pid, offer, clockOffset: clockOffset(offer, askedAt) }
    if (this.#wanted) void this.#attach(this.#source)
    else this.#set(NEAR_IS_OFF)
  }

  disconnected(): void {
    this.#source = undefined
    this.memory?.close()
    this.#set(NOT_CONNECTED)
  }

  /**
   * Opens and maps the memory. If /proc can be used, this completes synchronously, so that even the
   * first read need not go to the owner.
   */
  async #attach(source: Source): Promise<void> {
    const { pid, offer } = source
    const isCurrent = (): boolean => this.#source === source
    try {
      loadLibc()
    } catch (error) {
      if (TRANSIENT.has(codeOf((error as Error).cause)!)) this.#attachAfter(RETRY_MS, source)
      return this.#set(messageOf(error))
    }
    try {
      let fd: number | undefined
      try {
        fd = openThroughProc(pid, offer)
      } catch (error) {
        if (!this.#address || TRANSIENT.has(codeOf(error)!)) throw error
        debug('cannot open the shared memory through /proc: %s', messageOf(error))
        if (!this.#hasLeft) this.#set('the owner has yet to send the memory')
        fd = await openThroughSocket(this.#address, isCurrent)
      }
      if (fd === undefined) return
      if (isCurrent()) this.#map(fd, source)
      else closeSync(fd)
    } catch (error) {
      if (!isCurrent()) return
      this.#set(`the owner's memory cannot be mapped: ${messageOf(error)}`)
      if (TRANSIENT.has(codeOf(error)!)) this.#attachAfter(RETRY_MS, source)
    }
  }

  #attachAfter(ms: number, source: Source): void {
    setTimeout(() => void (this.#source === source && this.#attach(source)), ms).unref()
  }

  #map(fd: number, source: Source): void {
    const { offer, clockOffset } = source
    const limit = restartLimit()
    if (!limit) return this.#set(new MappedMemory(fd, offer, clockOffset))
    const leave = (): void => this.#leave(source, limit)
    if (!this.#hasLeft || mayMapAgain(fd, limit))
      return this.#set(new MeteredMemory(fd, offer, clockOffset, limit, leave))
    closeSync(fd)
    leave()
  }

  /** A read that is under way finds the memory dead, and goes to the owner. */
  #leave(source: Source, limit: number): void {
    const reason = `the shared pages that it reads would take this process near ${describeLimit(limit)}`
    this.#hasLeft = true
    this.memory?.close()
    this.#set(reason)
    this.#attachAfter(RETURN_MS, source)
    if (hasWarned) return
    hasWarned = true
    warn(
      'HIVECACHE_PM2_MEMORY',
      `The cache now reads through the socket, which is slower, because ${reason}. PM2 counts those pages ` +
        "in every process, though the machine holds them once. Add the cache's size to that limit, or " +
        'give the option near: false.',
    )
  }

  #set(state: MappedMemory | string): void {
    if (state === this.reason) return
    const isReason = typeof state === 'string'
    this.memory = isReason ? undefined : state
    this.reason = isReason ? state : undefined
    if (!isReason) debug('reads come from shared memory')
    else if (state !== NOT_CONNECTED) debug('reads go through the socket, because %s', state)
    this.#onChange()
  }
}
