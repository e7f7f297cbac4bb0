/**
 * A process's one connection to an owner, and the requests that wait on it.
 *
 * A request is first queued, then sent, then answered. All that are queued in one turn of the event
 * loop leave in one write. One that fails while queued was never sent, and one that fails later is
 * never sent again, and its late reply is dropped. The queue is written out
 * only as fast as the owner reads, so calls to a stuck owner time out and free their memory.
 */
import type { Duplex } from 'node:stream'
import {
  CacheError,
  type CacheErrorCode,
  messageOf,
  type Outcome,
  warn,
} from '../protocol/errors.js'
import { type FrameReader, malformed } from '../protocol/frame-reader.js'
import { FrameWriter } from '../protocol/frame-writer.js'
import { FrameType, hasFeature, type Welcome } from '../protocol/frames.js'
import { heapLimit } from '../protocol/heap.js'
import { MAX_PENDING_BYTES, MAX_PENDING_CALLS } from '../protocol/limits.js'
import type { Notice } from '../protocol/messages.js'
import type { StampedSettings } from '../protocol/settings.js'
import { setImmediate } from '../protocol/timers.js'
import { Connector, type Dialer } from './connector.js'
import { Attachment } from './memory/attachment.js'
import { Call, Request } from './request.js'
import { Sent } from './sent.js'
import { Watchdog } from './watchdog.js'

/** Bytes in one write. A smaller one lets a timeout see the owner's progress through the queue. */
const WRITE_BYTES = 256 * 1024
/** With this many bytes waiting for an owner that does not read, the link is backed up. */
const BACKLOG_BYTES = 2 * 1024 * 1024
/** What a pending call is taken to cost in the heap, with its promise and its caller's frame. */
const CALL_BYTES = 1024
/** How fast a slow owner copies a large frame. */
const BYTES_PER_MS = 50_000

/** A namespace that is open on a link. */
export interface LinkUser {
  readonly namespace: string
  readonly settings: StampedSettings
  receive(notice: Notice): void
  /** Tells a new owner what else it must know of this client. */
  restore(): void
  /** The link has got the owner's memory, or has lost it. */
  memoryChanged(): void
  linkUp(): void
  linkDown(error: CacheError): void
}

export class Link {
  readonly attachment: Attachment

  readonly #dialer: Dialer
  readonly #onUnused: () => void
  readonly #connector: Connector
  readonly #watchdog = new Watchdog(() => this.#expire())
  readonly #users = new Map<number, LinkUser>()
  readonly #writer = new FrameWriter()
  readonly #sent = new Sent()
  /** A quarter of the heap, if that is less than the fixed limits. */
  readonly #heapShare = heapLimit() / 4
  #queue: Request[] = []
  #queuedBytes = 0
  /** Calls, queued or sent. */
  #calls = 0
  #stream: Duplex | undefined
  /** Whether the owner knows the frame `readPath`. */
  #takesReadPath = false
  #everConnected = false
  #warned = false
  #flushDue = false
  #heard = false
  /** The watchdog's time when the owner last gave a sign of life. */
  #heardAt = 0
  /** Until when it may be copying a large frame, in one step and so in silence. */
  #busyUntil = 0
  #lastHandle = 0

  constructor(dialer: Dialer, onUnused: () => void) {
    this.attachment = new Attachment(dialer.address, () => this.#memoryChanged())
    this.#dialer = dialer
    this.#onUnused = onUnused
    this.#connector = new Connector(dialer, {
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

  /** Whether requests are piling up unsent. */
  get backedUp(): boolean {
    return this.#queuedBytes > BACKLOG_BYTES && this.#stream?.writableNeedDrain === true
  }

  /** Returns the handle for the user's requests. */
  attach(user: LinkUser): number {
    const handle = ++this.#lastHandle
    this.#users.set(handle, user)
    if (this.connected) this.send(opening(handle, user))
    return handle
  }

  detach(handle: number): void {
    this.#users.delete(handle)
    // A program that makes an instance per request must not pile these up while the owner is stuck.
    const isOpening = ({ type, handle: its }: Request): boolean =>
      its === handle && type === FrameType.open
    if (!this.#stream || (this.#stream.writableNeedDrain && this.#queue.some(isOpening))) {
      this.#keepQueued((request) => request.handle !== handle)
    } else {
      this.send(new Request(handle, 'release', undefined, 'notice'))
    }
    if (this.#users.size > 0) return
    this.#flush()
    this.#stream = undefined
    this.attachment.disconnected()
    this.#connector.close()
    this.#watchdog.stop()
    this.#onUnused()
  }

  checkRoom(): void {
    const calls = this.#calls
    const bytes = this.#queuedBytes
    const withinLimits = calls < MAX_PENDING_CALLS && bytes < MAX_PENDING_BYTES
    if (withinLimits && calls * CALL_BYTES + bytes < this.#heapShare) return
    throw new CacheError(
      'ERR_CACHE_OVERLOADED',
      `This process has ${calls} cache calls pending, with ${bytes} bytes not yet sent. ` +
        'Await some before starting more.',
      { outcome: 'not-sent' },
    )
  }

  send(request: Request): void {
    this.#queue.push(request)
    this.#queuedBytes += request.weight
    if (request instanceof Call) {
      this.#calls++
      request.since = this.#watchdog.nextTick
      this.#watchdog.watch(request.client.timeout)
    }
    if (this.#flushDue) return
    this.#flushDue = true
    setImmediate(this.#flush)
  }

  readonly #flush = (): void => {
    this.#flushDue = false
    const stream = this.#stream
    const queue = this.#queue
    const writer = this.#writer
    let next = 0
    while (next < queue.length && stream?.writable && !stream.writableNeedDrain) {
      while (next < queue.length && writer.length < WRITE_BYTES) this.#write(queue[next++])
      writer.sendTo(stream)
    }
    if (next > 0) this.#queue = queue.slice(next)
  }

  #keepQueued(test: (request: Request) => boolean): void {
    this.#queue = this.#queue.filter((request) => test(request) || request.ended())
    this.#queuedBytes = this.#queue.reduce((bytes, request) => bytes + request.weight, 0)
  }

  #write(request: Request): void {
    if (request.wantsReply) this.#sent.add(request)
    this.#writer.write(request.type, request.id, request.handle, request.args)
    this.#queuedBytes -= request.weight
    if (request.kind === 'call') request.args = undefined
  }

  #receive({ type, id, handle, item }: FrameReader): void {
    if (type === FrameType.result) {
      this.#settle(id)?.answer?.(item)
    } else if (type === FrameType.error) {
      const [code, message] = item as [CacheErrorCode, string]
      this.#settle(id)?.refuse?.(new CacheError(code, message))
    } else if (type === FrameType.notice) {
      this.#users.get(handle)?.receive(item as Notice)
    } else if (type === FrameType.working) {
      if (typeof item === 'number') this.#busyUntil = this.#watchdog.time + item / BYTES_PER_MS
    } else {
      throw malformed(`type ${type}`)
    }
  }

  #settle(id: number): Request | undefined {
    const request = this.#sent.take(id)
    if (request?.kind === 'call') this.#calls--
    request?.ended()
    return request
  }

  #memoryChanged(): void {
    for (const user of this.#users.values()) user.memoryChanged()
    if (!this.connected || !this.#takesReadPath) return
    this.send(new Request(0, 'readPath', [this.attachment.reason], 'notice'))
  }

  #up(stream: Duplex, welcome: Welcome, askedAt: number): void {
    this.#stream = stream
    this.#takesReadPath = hasFeature(welcome, 'shared-memory')
    this.#everConnected = this.#heard = true
    stream.on('drain', () => {
      // The owner is reading, though it may have nothing to say until a large frame has arrived.
      this.#heard = true
      this.#flush()
    })
    const waiting = this.#queue
    const users = [...this.#users]
    this.#queue = []
    for (const [handle, user] of users) {
      this.send(opening(handle, user))
      user.restore()
    }
    // Users restore their state ahead of the calls that waited, and of any that a listener makes.
    this.#queue = this.#queue.concat(waiting)
    this.attachment.connected(welcome, askedAt)
    for (const [, user] of users) user.linkUp()
  }

  #down(cause: unknown): void {
    this.#stream = undefined
    this.attachment.disconnected()
    const sent = this.#sent.takeAll()
    const standing = sent.filter((request) => request.kind === 'standing')
    for (const request of sent) if (request.kind !== 'standing') request.ended()
    this.#queue = [...standing, ...this.#queue]
    this.#keepQueued((request) => request.kind !== 'notice' && this.#users.has(request.handle))

    const message = `Lost the connection to ${this.#dialer.owner}.`
    const error = new CacheError('ERR_CACHE_UNAVAILABLE', message, { cause, outcome: 'unknown' })
    for (const user of [...this.#users.values()]) user.linkDown(error)
    for (const request of sent) if (request instanceof Call) this.#fail(request as Call, error)
  }

  /** Fails the calls whose time is up, and returns whether any are left. */
  #expire(): boolean {
    const { time } = this.#watchdog
    if (this.#heard) {
      this.#heard = false
      this.#heardAt = Math.max(time, this.#busyUntil)
      return this.#calls > 0
    }
    const refused = !this.connected && this.#connector.lastError instanceof CacheError
    // On a machine that is short of cores, most ticks find a short silence.
    if (!refused && time - this.#heardAt < this.#watchdog.shortest) return this.#calls > 0
    const isDue = (request: Request): request is Call => {
      if (!(request instanceof Call)) return false
      const { timeout, connectTimeout } = request.client
      if (refused) return true
      if (!this.#everConnected && time < connectTimeout) return false
      return time - Math.max(request.since!.time, this.#heardAt) >= timeout
    }

    // Failing a call runs listeners, which may make new calls: first take the due ones out.
    const due = this.#sent.takeAll(isDue).map((call): [Call, Outcome] => [call, 'unknown'])
    for (const [call] of due) this.#sent.restore(call.remnant())
    this.#queue = this.#queue.filter((request) => {
      if (!isDue(request)) return true
      request.ended()
      this.#queuedBytes -= request.weight
      due.push([request, 'not-sent'])
      return false
    })
    for (const [call, outcome] of due) this.#fail(call, this.#explain(call, outcome))
    return this.#calls > 0
  }

  #fail(call: Call, error: CacheError): void {
    this.#calls--
    call.fail(error)
  }

  #explain({ op, client, failsafe }: Call, outcome: Outcome): CacheError {
    const { owner, advice } = this.#dialer
    if (this.connected) {
      const message = `No answer to ${op} from ${owner} in ${client.timeout} ms.`
      return new CacheError('ERR_CACHE_TIMEOUT', message, { outcome })
    }

    const cause = this.#connector.lastError
    let code: CacheErrorCode = 'ERR_CACHE_UNAVAILABLE'
    let message = `Not connected to ${owner}: ${cause ? messageOf(cause) : 'it does not answer'}.`
    if (cause instanceof CacheError) {
      code = cause.code
      message = cause.message
    } else if (this.#everConnected) {
      return new CacheError(code, message, { cause, outcome })
    } else if (cause) {
      message = `No cache owner in ${owner} after ${Math.max(client.connectTimeout, client.timeout)} ms. ${advice}`
    }
    // A set-up that can never work must not pass for a cache that always misses.
    if (failsafe === 'resolve' && !this.#warned) {
      this.#warned = true
      warn(code, message)
    }
    return new CacheError(code, message, { cause, outcome })
  }
}

function opening(handle: number, { namespace, settings }: LinkUser): Request {
  return new Request(handle, 'open', [namespace, settings], 'notice')
}
