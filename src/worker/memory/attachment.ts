import { closeSync } from 'node:fs'
import { debug } from '../../common/debug.js'
import { codeOf, messageOf } from '../../common/errors.js'
import { setTimeout } from '../../common/timers.js'
import { LAYOUT_VERSION } from '../../protocol/memory/layout.js'
import { loadLibc } from '../../protocol/memory/libc.js'
import { clockOffset, type MemoryOffer } from '../../protocol/memory/offer.js'
import type { Address } from '../../protocol/transport/address.js'
import { hasFeature, type Welcome } from '../../protocol/wire/frames.js'
import { MappedMemory } from './mapped-memory.js'
import { openThroughProc, openThroughSocket } from './open-file.js'

export const NEAR_IS_OFF = 'the option near is false'
const NOT_CONNECTED = 'there is no connection to the owner'

/** The codes of transient errors, after which the mapping is tried again. */
const TRANSIENT = new Set(['EMFILE', 'ENFILE', 'ENOMEM', 'EAGAIN'])
const RETRY_MS = 250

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
      return this.#set(messageOf(error))
    }
    try {
      let fd: number | undefined
      try {
        fd = openThroughProc(pid, offer)
      } catch (error) {
        if (!this.#address || TRANSIENT.has(codeOf(error)!)) throw error
        debug('cannot open the shared memory through /proc: %s', messageOf(error))
        this.#set('the owner has yet to send the memory')
        fd = await openThroughSocket(this.#address, isCurrent)
      }
      if (fd === undefined) return
      if (isCurrent()) this.#set(new MappedMemory(fd, offer, source.clockOffset))
      else closeSync(fd)
    } catch (error) {
      if (!isCurrent()) return
      this.#set(`the owner's memory cannot be mapped: ${messageOf(error)}`)
      if (TRANSIENT.has(codeOf(error)!)) {
        setTimeout(() => void (isCurrent() && this.#attach(source)), RETRY_MS).unref()
      }
    }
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
