/**
 * A process's one connection to an owner, and the requests that wait on it.
 *
 * A request is first queued, then sent, then answered. All requests that are queued in one turn of
 * the event loop leave in one write. A call that fails while queued was never sent. A call that fails
 * after it was sent is never sent again, and its late reply is dropped. The queue is written out only
 * as fast as the owner reads, so calls to a stuck owner time out and free their memory.
 *
 * After a hand-over, the old daemon relays the connection to its successor. The link then stops sending,
 * waits for the replies that it is owed, and connects to the successor itself.
 */
import { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { CacheError, type CacheErrorCode, type Outcome } from '../../common/errors.js'
import { pending } from '../../common/pending.js'
import { microtask, setImmediate, setTimeout } from '../../common/timers.js'
import { Watchdog } from '../../common/watchdog.js'
import type { Notice } from '../../protocol/messages.js'
import { FIRST_RELEASE_OPERATIONS, type Operation, tooNew } from '../../protocol/operations.js'
import type { StampedSettings } from '../../protocol/settings.js'
import { type FrameReader, malformed } from '../../protocol/wire/frame-reader.js'
import { FrameWriter } from '../../protocol/wire/frame-writer.js'
import {
  FrameType,
  hasFeature,
  type Welcome,
  WORKING_BYTES_PER_MS,
} from '../../protocol/wire/frames.js'
import { Attachment } from '../memory/attachment.js'
import { Connector, type Dialer } from './connector.js'
import { atExit, ExitSender } from './exit.js'
import { warnOfFailure } from './failure-warnings.js'
import { dropPolicy } from './no-policy.js'
import { PendingReplies } from './pending-replies.js'
import { Call, Request } from './request.js'
import { unanswered, unconnected } from './timeout-errors.js'

/**
 * Bytes in one write. Writes are kept small because each `drain` shows that the owner is still
 * reading, which keeps the calls in a long queue from timing out.
 */
const WRITE_BYTES = 256 * 1024
/** With this many bytes waiting for an owner that does not read, the link is backed up. */
const BACKLOG_BYTES = 2 * 1024 * 1024
/** How long open listings may keep a link on a relay. An iterator may have been abandoned. */
const MAX_RELAY_MS = 60_000
/** How long calls wait, on top of their timeout, for the connection to a successor. */
const MOVE_MS = 2000

/** A namespace that is open on a link. */
export interface LinkListener {
  readonly namespace: string
  readonly settings: StampedSettings
  /** Whether a listing is under way. Its cursor would not survive a new connection. */
  readonly isListing: boolean
  receive(notice: Notice): void
  /** Sends a new owner the client's state other than its settings, such as its subscriptions. */
  restore(): void
  /** The link has got the owner's memory, or has lost it. */
  memoryChanged(): void
  linkUp(): void
  /** `hasMoved` says that a successor has everything, so that nothing need fail. */
  linkDown(error: CacheError, hasMoved: boolean): void
}

export class Link {
  readonly attachment: Attachment

  readonly #dialer: Dialer
  readonly #onUnused: () => void
  readonly #connector: Connector
  readonly #watchdog = new Watchdog(() => this.#expire())
  readonly #listeners = new Map<number, LinkListener>()
  readonly #writer = new FrameWriter()
  readonly #sent = new PendingReplies()
  readonly #exitSender: ExitSender
  readonly #stopAwaitingExit = atExit(() => this.#sendAtExit())
  #queue: Request[] = []
  #queuedBytes = 0
  /** The count of pending calls, whether queued or sent. */
  #calls = 0
  #stream: Duplex | undefined
  /** Whether the owner knows the frame `readPath`. */
  #takesReadPath = false
  #takesPolicy = false
  /** The owner knows the frame types below this. It would close the connection on any other. */
  #typeLimit = 0
  #everConnected = false
  #isExiting = false
  /** Set while the stream is relayed to a successor. */
  #relay: { sparesListings: boolean } | undefined
  #flushDue = false
  readonly #afterFlush: Array<(isSent: boolean) => void> = []
  #heard = false
  /** The watchdog's time when the owner last gave a sign of life. */
  #heardAt = 0
  /** The watchdog's time until which the owner has said that it may be unable to answer. */
  #busyUntil = 0
  #lastHandle = 0

  constructor(dialer: Dialer, onUnused: () => void, welcomed?: (welcome: Welcome) => void) {
    this.attachment = new Attachment(dialer.address, () => this.#memoryChanged())
    this.#dialer = dialer
    this.#onUnused = onUnused
    this.#exitSender = new ExitSender(dialer)
    this.#connector = new Connector(dialer, {
      welcomed: (welcome) => welcomed?.(welcome),
      up: (stream, welcome, askedAt) => this.#up(stream, welcome, askedAt),
      frame: (reader) => this.#receive(reader),
      heard: () => (this.#heard ||= this.connected),
      down: (cause) => this.#down(cause),
      refused: () => this.#expire(),
    })
  }

  get connected(): boolean {
    return this.#stream !== undefined
  }

  /** Whether the owner has said that it cannot answer yet, so that no timeout should run. */
  get ownerIsPaused(): boolean {
    return this.#calls > 0 && this.#watchdog.time < this.#busyUntil
  }

  /** Whether requests are piling up unsent. */
  get backedUp(): boolean {
    return this.#queuedBytes > BACKLOG_BYTES && this.#stream?.writableNeedDrain === true
  }

  /** Returns the handle for the listener's requests. */
  attach(listener: LinkListener): number {
    const handle = ++this.#lastHandle
    this.#listeners.set(handle, listener)
    if (this.connected) this.send(opening(handle, listener))
    return handle
  }

  detach(handle: number): void {
    this.#listeners.delete(handle)
    // If the `open` is still queued, drop the handle's requests rather than add a `release`.
    // Otherwise a program that makes an instance per request would pile up both while the owner is
    // stuck.
    const isOpening = ({ type, handle: its }: Request): boolean =>
      its === handle && type === FrameType.open
    if (!this.#stream || (this.#stream.writableNeedDrain && this.#queue.some(isOpening))) {
      this.#keepQueued((request) => request.handle !== handle)
    } else {
      this.send(new Request(handle, 'release', undefined, 'one-way'))
    }
    if (this.#listeners.size > 0) return
    this.#relay = undefined
    this.#flush()
    this.#stream = undefined
    this.#keepQueued(() => false)
    this.attachment.disconnected()
    this.#connector.close()
    this.#watchdog.stop()
    this.#stopAwaitingExit()
    this.#onUnused()
  }

  warnOfFailure(error: CacheError, isHeard: boolean): void {
    warnOfFailure(error, { owner: this.#dialer.owner, everConnected: this.#everConnected }, isHeard)
  }

  send(request: Request): void {
    this.#queue.push(request)
    this.#countBytes(request.weight)
    if (request instanceof Call) {
      this.#countCalls(1)
      request.since = this.#watchdog.nextTick
      this.#watchdog.runFor(request.caller.timeout)
    }
    if (this.#isExiting) this.#sendAtExit()
    else this.#flushSoon()
  }

  /** Resolves after the next flush, to whether the system then has all the requests. */
  whenSent(): Promise<boolean> {
    this.#flushSoon()
    return new Promise((resolve) => this.#afterFlush.push(resolve))
  }

  #flushSoon(): void {
    if (this.#flushDue) return
    this.#flushDue = true
    setImmediate(this.#flush)
  }

  readonly #flush = (): void => {
    this.#flushDue = false
    this.#writeQueue()
    if (this.#afterFlush.length === 0) return
    // The cluster's channel has a queue of its own, which `writableLength` does not show.
    const stream = this.#stream instanceof Socket ? this.#stream : undefined
    const isSent = this.#queue.length === 0 && !!stream?.writable && stream.writableLength === 0
    for (const resolve of this.#afterFlush.splice(0)) resolve(isSent)
  }

  #writeQueue(): void {
    if (this.#isExiting) return
    if (this.#relay && this.#mayLeaveRelay()) return this.#leaveRelay()
    const stream = this.#stream
    const queue = this.#queue
    const writer = this.#writer
    let next = 0
    while (next < queue.length && stream?.writable && !stream.writableNeedDrain) {
      while (next < queue.length && writer.length < WRITE_BYTES) this.#write(queue[next++])
      this.#exitSender.track(stream, writer.sendTo(stream))
    }
    if (next > 0) this.#queue = queue.slice(next)
    else this.#exitSender.track(stream)
  }

  #moved(): void {
    if (this.#relay) return
    // The old daemon's memory is dead, and the successor's comes with the new connection.
    this.attachment.disconnected()
    this.#flush()
    const relay = { sparesListings: true }
    this.#relay = relay
    setTimeout(() => {
      relay.sparesListings = false
      this.#flushSoon()
    }, MAX_RELAY_MS).unref()
  }

  #mayLeaveRelay(): boolean {
    const listeners = [...this.#listeners.values()]
    return !this.#relay!.sparesListings || !listeners.some((listener) => listener.isListing)
  }

  /** Connects to the successor once the relay owes no reply. The queue waits for that connection. */
  #leaveRelay(): void {
    if (this.#sent.size > 0) return
    this.#connector.reconnect()
    this.#down(undefined, true)
    this.#busyUntil = this.#heardAt = this.#watchdog.time + MOVE_MS
  }

  /** Runs at exit, and again for each request that a later `exit` listener makes. */
  #sendAtExit(): void {
    this.#isExiting = true
    if (this.#calls === 0) return
    const stream = this.#stream
    const wasSent = this.#exitSender.send({
      stream,
      openings: [...this.#listeners].map(([handle, listener]) => opening(handle, listener)),
      sent: this.#sent.takeAll(),
      queued: this.#queue.filter(({ type }) => !stream || type < this.#typeLimit),
    })
    if (wasSent) this.#queue = []
  }

  #keepQueued(test: (request: Request) => boolean): void {
    for (const request of this.#queue) if (!test(request)) request.ended()
    this.#queue = this.#queue.filter(test)
    this.#countBytes(this.#queue.reduce((bytes, { weight }) => bytes + weight, -this.#queuedBytes))
  }

  #countBytes(change: number): void {
    this.#queuedBytes += change
    pending().unsent += change
  }

  #countCalls(change: number): void {
    this.#calls += change
    pending().requests += change
  }

  #write(request: Request): void {
    this.#countBytes(-request.weight)
    if (request.type >= this.#typeLimit) return this.#refuseAsTooNew(request)
    if (request.wantsReply) this.#sent.add(request)
    const args = this.#takesPolicy ? request.args : dropPolicy(request.type, request.args)
    this.#writer.write(request.type, request.id, request.handle, args)
    if (request.kind === 'call') request.args = undefined
  }

  #refuseAsTooNew(request: Request): void {
    request.ended()
    if (!(request instanceof Call)) return
    this.#countCalls(-1)
    const error = tooNew(request.op as Operation, this.#dialer.owner)
    // Refuse in a microtask, because ending the last call of a closing cache would detach its channel
    // in the middle of this flush.
    microtask(() => request.refuse(error))
  }

  #receive({ type, id, handle, item }: FrameReader): void {
    if (type === FrameType.result) {
      this.#settle(id)?.answer?.(item)
    } else if (type === FrameType.error) {
      const [code, message] = item as [CacheErrorCode, string]
      this.#settle(id)?.refuse?.(new CacheError(code, message))
    } else if (type === FrameType.notice) {
      this.#listeners.get(handle)?.receive(item as Notice)
    } else if (type === FrameType.working) {
      if (typeof item === 'number')
        this.#busyUntil = this.#watchdog.time + item / WORKING_BYTES_PER_MS
    } else if (type === FrameType.moved) {
      this.#moved()
    } else {
      throw malformed(`type ${type}`)
    }
    if (this.#relay) this.#flushSoon()
  }

  #settle(id: number): Request | undefined {
    const request = this.#sent.take(id)
    if (request?.kind === 'call') this.#countCalls(-1)
    request?.ended()
    return request
  }

  #memoryChanged(): void {
    for (const listener of this.#listeners.values()) listener.memoryChanged()
    if (!this.connected || !this.#takesReadPath) return
    this.send(new Request(0, 'readPath', [this.attachment.reason], 'one-way'))
  }

  #up(stream: Duplex, welcome: Welcome, askedAt: number): void {
    this.#stream = stream
    this.#typeLimit = FrameType.request + (welcome.operations ?? FIRST_RELEASE_OPERATIONS)
    this.#takesReadPath = hasFeature(welcome, 'shared-memory')
    this.#takesPolicy = hasFeature(welcome, 'policy')
    this.#everConnected = this.#heard = true
    this.#busyUntil = 0
    stream.on('drain', () => {
      // The owner is reading, though it may have nothing to say until a large frame has arrived.
      this.#heard = true
      this.#flush()
    })
    const waiting = this.#queue
    const listeners = [...this.#listeners]
    this.#queue = []
    for (const [handle, listener] of listeners) {
      this.send(opening(handle, listener))
      listener.restore()
    }
    // The requests that restore the listeners' state go first. The calls that waited follow, and then
    // any that an event listener makes.
    this.#queue = this.#queue.concat(waiting)
    this.attachment.connected(welcome, askedAt)
    for (const [, listener] of listeners) listener.linkUp()
  }

  #down(cause: unknown, hasMoved = false): void {
    this.#stream = this.#relay = undefined
    this.#exitSender.track(undefined)
    // The owner may have died in a pause, whose end it will then never announce.
    this.#busyUntil = 0
    this.#heardAt = Math.min(this.#heardAt, this.#watchdog.time)
    this.attachment.disconnected()
    const sent = this.#sent.takeAll()
    const standing = sent.filter((request) => request.kind === 'standing')
    for (const request of sent) if (request.kind !== 'standing') request.ended()
    this.#queue = [...standing, ...this.#queue]
    this.#keepQueued((request) => request.kind !== 'one-way' && this.#listeners.has(request.handle))

    const { owner } = this.#dialer
    const message = hasMoved
      ? `A successor has replaced ${owner}.`
      : `Lost the connection to ${owner}.`
    const error = new CacheError('ERR_CACHE_UNAVAILABLE', message, { cause, outcome: 'unknown' })
    for (const listener of [...this.#listeners.values()]) listener.linkDown(error, hasMoved)
    for (const request of sent) if (request instanceof Call) this.#fail(request as Call, error)
  }

  /** Fails the calls whose time is up, and returns whether any are left. */
  #expire(): boolean {
    const { time } = this.#watchdog
    if (this.#heard || this.#connector.ownerIsPaused) {
      this.#heard = false
      this.#heardAt = Math.max(time, this.#busyUntil)
      return this.#calls > 0
    }
    const refused = !this.connected && this.#connector.lastError instanceof CacheError
    // Skip the search while the silence is shorter than every timeout. On a machine that is short of
    // cores, most ticks find such a silence.
    if (!refused && time - this.#heardAt < this.#watchdog.shortest) return this.#calls > 0
    const isDue = (request: Request): request is Call => {
      if (!(request instanceof Call)) return false
      const { timeout, connectTimeout } = request.caller
      if (refused) return true
      if (!this.#everConnected && time < connectTimeout) return false
      return time - Math.max(request.since!.time, this.#heardAt) >= timeout
    }

    // Take the due calls out first, because failing one runs event listeners, which may make new
    // calls.
    const due = this.#sent.takeAll(isDue).map((call): [Call, Outcome] => [call, 'unknown'])
    for (const [call] of due) this.#sent.restore(call.remnant())
    this.#queue = this.#queue.filter((request) => {
      if (!isDue(request)) return true
      request.ended()
      this.#countBytes(-request.weight)
      due.push([request, 'not-sent'])
      return false
    })
    for (const [call, outcome] of due) {
      const error = this.connected
        ? unanswered(call, outcome, this.#dialer)
        : unconnected(call, outcome, this.#dialer, this.#connector, this.#everConnected)
      this.#fail(call, error)
    }
    return this.#calls > 0
  }

  #fail(call: Call, error: CacheError): void {
    this.#countCalls(-1)
    call.fail(error)
  }
}

function opening(handle: number, { namespace, settings }: LinkListener): Request {
  return new Request(handle, 'open', [namespace, settings], 'one-way')
}
