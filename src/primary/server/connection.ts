/**
 * The owner's end of one client's link.
 *
 * Requests are handled in order, and the replies to one chunk leave in one write. Reading stops while
 * the client has used up its slice or is not reading its replies, so that a flood costs the other
 * clients only a few milliseconds and the owner only a few megabytes. A malformed frame closes this
 * connection and affects no other. The writes of a client that has gone are still applied, as far as
 * they arrived whole.
 */
import type { Duplex } from 'node:stream'
import { debug } from '../../common/debug.js'
import { CacheError, messageOf } from '../../common/errors.js'
import { MAX_FRAME_BYTES, MAX_NAME_LENGTH, MAX_NAMESPACES } from '../../common/limits.js'
import { MAX_PAUSE_MS } from '../../common/pauses.js'
import { realNow, setImmediate } from '../../common/timers.js'
import { isCount, isName, isRecord } from '../../common/validate.js'
import { stampedSettings } from '../../protocol/guards.js'
import type { ClientOverview } from '../../protocol/messages.js'
import { OPERATIONS } from '../../protocol/operations.js'
import type { StampedSettings } from '../../protocol/settings.js'
import { ignoreWriteErrors } from '../../protocol/transport/sockets.js'
import { roughSize } from '../../protocol/entry.js'
import { FrameReader, malformed } from '../../protocol/wire/frame-reader.js'
import { FrameWriter } from '../../protocol/wire/frame-writer.js'
import {
  FEATURES,
  FrameType,
  hasFeature,
  type Hello,
  PROTOCOL_VERSION,
  type Welcome,
  WORKING_BYTES_PER_MS,
} from '../../protocol/wire/frames.js'
import { endPermits, reopening } from '../hand-over/sessions.js'
import { dispatch, type Route, ROUTES } from '../operations/dispatch.js'
import { forClient } from '../operations/legacy.js'
import { type Owner, tooManyNamespaces } from '../owner.js'
import type { Session } from '../session.js'
import { queueBusyClient, SLICE_MS } from '../slices.js'
import { OwedReplies } from './owed-replies.js'
import type { Detached } from './relay.js'

const MAX_HELLO_BYTES = 4096
/** With this many bytes unsent, no more of the client's requests are read. */
const BACKLOG = 4 * 1024 * 1024
/**
 * With this many bytes unsent, the client is sent no more changes. It is told later how many it missed.
 */
const NOTICE_BACKLOG = 4 * BACKLOG
const LARGE_BYTES = 2 * 1024 * 1024

export interface ConnectionEvents {
  /** The owner's count of clients has changed. */
  clients?(): void
  /** A client asks the owner to shut down. The stream is now the listener's, which must close it. */
  stop?(stream: Duplex): void
  /** A successor asks for a hand-over. The stream is now the listener's. */
  takeOver?(stream: Duplex, hello: Hello): void
  /** The connection will handle no more requests. This may be later than its stream's `close`. */
  closed?(): void
}

export class Connection {
  readonly #owner: Owner
  readonly #stream: Duplex
  readonly #events: ConnectionEvents
  readonly #reader = new FrameReader(MAX_HELLO_BYTES)
  readonly #writer = new FrameWriter()
  readonly #sessions = new Map<number, Session>()
  /** The namespaces that could not be opened for lack of room. Each request on one tries again. */
  readonly #unopened = new Map<number, [name: string, StampedSettings]>()
  readonly #owed = new OwedReplies(() => {
    if (this.#backlog === 0) this.#send(FrameType.working, 0, 0, undefined)
  })
  readonly #overview: ClientOverview = { sharedMemory: false }
  #state: 'new' | 'open' | 'closed' = 'new'
  /** The milliseconds that the client's requests may still take. They come back while it leaves the owner alone. */
  #allowance = SLICE_MS
  #readUntil = 0
  /** Handles the request that waits for its preparation. */
  #prepared: (() => void) | undefined
  #paused = false
  #isQueued = false
  /** Whether requests wait for the end of a hand-over. A hello is still answered. */
  #frozen = false
  #hello: Hello | undefined
  /** Whether the stream has closed, so that only the requests in the reader are left. */
  #clientHasGone = false
  #flushDue = false
  #announcedAt = 0

  constructor(owner: Owner, stream: Duplex, events: ConnectionEvents) {
    this.#owner = owner
    this.#stream = stream
    this.#events = events
    ignoreWriteErrors(stream)
    stream.on('data', (chunk: Buffer) => {
      this.#reader.push(chunk)
      if (!this.#paused) this.#read()
    })
    stream.on('drain', () => {
      for (const session of this.#sessions.values()) {
        session.catchUp()
      }
      this.#resume()
    })
    stream.on('error', (error) => debug('client connection: %s', error.message))
    stream.on('close', () => this.#finish())
  }

  /** Tells the client at once that a pause begins or has ended: see common/pauses.ts. */
  announcePause(isPaused: boolean): void {
    if (this.#state !== 'open') return
    const ms = isPaused || this.#frozen ? MAX_PAUSE_MS : 0
    this.#writer.write(FrameType.working, 0, 0, ms * WORKING_BYTES_PER_MS)
    this.#flush()
  }

  freeze(): void {
    this.#frozen = true
    // A relay starts from the first unread request, so one that has been read must be handled here.
    this.#prepared?.()
    for (const session of this.#sessions.values()) endPermits(session)
    this.announcePause(true)
  }

  thaw(): void {
    this.#frozen = false
    this.announcePause(false)
    this.#resume()
  }

  /** Gives up a frozen connection, to be relayed to a successor. Undefined if it has had no hello. */
  detach(): Detached | undefined {
    const hello = this.#hello
    if (!hello) return void this.close()
    const opening = [reopening(hello, this.#sessions), ...this.#reader.unread()]
    if (hasFeature(hello, 'hand-over')) {
      this.#writer.write(FrameType.moved, 0, 0, undefined)
    } else {
      // Others may write to the successor before the relay has subscribed. A newer client knows that.
      for (const { namespace, peer } of this.#sessions.values())
        if (namespace.subscribers.topicsOf(peer).length > 0) peer.notify(['missed', undefined])
    }
    this.#flush()
    return { stream: this.#releaseStream().pause(), opening }
  }

  close(): void {
    this.#stream.destroy()
    this.#end()
  }

  #releaseStream(): Duplex {
    this.#end()
    return this.#stream.removeAllListeners('data').removeAllListeners('drain')
  }

  #end(): void {
    this.#state = 'closed'
    this.#prepared = undefined
    this.#owed.close()
    // A client closes its relayed connection before it has opened its namespaces on a direct one.
    const mayReturn = this.#hello?.relayed === true
    for (const session of this.#sessions.values()) session.close(mayReturn)
    this.#sessions.clear()
    if (this.#owner.clients.delete(this.#overview)) this.#events.clients?.()
    this.#events.closed?.()
  }

  /** Handles the requests that were waiting when the stream closed, and then closes. */
  #finish(): void {
    if (this.#state === 'closed') return
    this.#clientHasGone = true
    // A stream that was paused may close with chunks in its buffer, and emits no `data` for them.
    this.#stream.removeAllListeners('data')
    for (let chunk; (chunk = this.#stream.read() as Buffer | null);) this.#reader.push(chunk)
    this.#paused = true
    this.#readOn(SLICE_MS)
  }

  get #backlog(): number {
    return this.#clientHasGone ? 0 : this.#writer.length + this.#stream.writableLength
  }

  get #mustWait(): boolean {
    if (this.#frozen && this.#state === 'open') return true
    return this.#backlog > BACKLOG || this.#owed.isFull || this.#prepared !== undefined
  }

  #read(): void {
    const start = realNow()
    const end = start + Math.min(this.#allowance + start - this.#readUntil, SLICE_MS)
    let now = start
    this.#flushDue = true
    try {
      while (this.#state !== 'closed') {
        if (now > end || this.#mustWait) {
          this.#pause()
          break
        }
        if (!this.#reader.next()) {
          if (this.#clientHasGone) this.close()
          else this.#announceIfLarge(this.#reader.awaited)
          break
        }
        this.#receive()
        now = realNow()
      }
    } catch (error) {
      debug('closing a client connection: %s', messageOf(error))
      this.close()
    }
    this.#allowance = end - now
    this.#flush()
    this.#readUntil = realNow()
  }

  #pause(): void {
    this.#paused = true
    // A long pause starts a new generation. Otherwise: this client's `holdSince` waits unread, and the
    // other processes, which trust it to update its keys, serve the old values for as long as the pause lasts.
    if (this.#mustWait)
      for (const { namespace } of this.#sessions.values()) namespace.holds.doubtUnreadHolds()
    this.#stream.pause()
    this.#resume()
  }

  /** Joins the queue to read on. Called at a pause, and whenever a reason to wait may have ended. */
  #resume(): void {
    if (!this.#paused || this.#isQueued) return
    this.#isQueued = true
    queueBusyClient((ms) => {
      this.#isQueued = false
      this.#readOn(ms)
    })
  }

  #readOn(ms: number): void {
    if (!this.#paused || this.#mustWait || this.#state === 'closed') return
    this.#paused = false
    this.#allowance = ms
    this.#readUntil = realNow()
    this.#read()
    if (!this.#paused) this.#stream.resume()
  }

  #receive(): void {
    const { type, id, handle, item } = this.#reader
    if (this.#state === 'new') return this.#greet(type, item)
    if (type === FrameType.open) return this.#open(handle, item)
    if (type === FrameType.release) return this.#release(handle)
    if (type === FrameType.readPath) return this.#noteReadPath(item)
    const route = ROUTES[type - FrameType.request] as Route | undefined
    if (!route || !Array.isArray(item)) throw malformed(`type ${type}`)
    if (!this.#clientHasGone) this.#request(route, id, handle, item)
    else if (OPERATIONS[route.name].effect !== 'read') this.#request(route, 0, handle, item)
  }

  #greet(type: number, hello: unknown): void {
    if (type !== FrameType.hello || !isRecord(hello)) throw malformed('no greeting')
    if (hello.memoryFd === true) return this.#sendMemoryFd()
    if (hello.takeOver && this.#events.takeOver) {
      return this.#events.takeOver(this.#releaseStream(), hello as unknown as Hello)
    }
    const { memory, name, daemon } = this.#owner
    const welcome: Welcome = {
      version: PROTOCOL_VERSION,
      pid: process.pid,
      name,
      ...daemon,
      features: FEATURES,
      operations: ROUTES.length,
    }
    if (hasFeature(hello, 'shared-memory')) {
      // Try again to share the memory. An earlier obstacle, such as a lack of descriptors, may have
      // passed.
      memory.share()
      welcome.memory = memory.offer() ?? memory.problem
    } else {
      this.#overview.sharedMemoryReason = 'the client is of an older release'
    }
    if (hello.relayed !== true) this.#writer.write(FrameType.welcome, 0, 0, welcome)
    // Stop only after the welcome has been sent. The client knows that the owner has stopped when its
    // socket closes.
    if (hello.stop === true) {
      return void setImmediate(() => this.#events.stop?.(this.#releaseStream()))
    }
    // A client of another protocol version reads the owner's version from the welcome, and disconnects.
    if (hello.version !== PROTOCOL_VERSION) return hello.relayed ? this.close() : undefined
    this.#state = 'open'
    this.#hello = hello as unknown as Hello
    // A relayed client has been told to wait for the hand-over, which has now ended.
    if (this.#frozen || hello.relayed) this.announcePause(this.#frozen)
    this.#reader.maxFrameBytes = MAX_FRAME_BYTES
    if (isCount(hello.pid)) this.#overview.pid = hello.pid
    this.#owner.clients.add(this.#overview)
    this.#events.clients?.()
  }

  /**
   * Sends the shared memory's descriptor and closes the connection, which the client opened only for it.
   */
  #sendMemoryFd(): void {
    this.#owner.memory.sendTo(this.#stream)
    this.close()
  }

  #noteReadPath(item: unknown): void {
    const [reason] = Array.isArray(item) ? (item as unknown[]) : [null]
    if (reason !== undefined && typeof reason !== 'string') throw malformed('bad read path')
    this.#overview.sharedMemory = reason === undefined
    this.#overview.sharedMemoryReason = reason?.slice(0, MAX_NAME_LENGTH)
  }

  #open(handle: number, item: unknown): void {
    const [name, stamped] = Array.isArray(item) ? (item as unknown[]) : []
    if (!isName(name) || !stampedSettings(stamped) || this.#sessions.has(handle)) {
      throw malformed('bad open')
    }
    if (this.#unopened.size < MAX_NAMESPACES) this.#unopened.set(handle, [name, stamped])
    this.#tryToOpen(handle, name, stamped)
  }

  #tryToOpen(handle: number, name: string, stamped: StampedSettings): Session | undefined {
    const { namespaces } = this.#owner
    if (this.#sessions.size >= MAX_NAMESPACES) return undefined
    if (namespaces.size >= MAX_NAMESPACES && !namespaces.has(name)) return undefined

    this.#unopened.delete(handle)
    const session = this.#owner.open(name, {
      remote: true,
      notify: (notice) => this.#send(FrameType.notice, 0, handle, forClient(this.#hello!, notice)),
      hasRoom: () => this.#backlog < NOTICE_BACKLOG,
      overview: this.#overview,
    })
    this.#sessions.set(handle, session)
    const { namespace } = session
    if (Object.keys(stamped).length > 0) namespace.exists = true
    void namespace.restore(stamped)
    session.sendSettings()
    return session
  }

  #release(handle: number): void {
    this.#sessions.get(handle)?.close()
    this.#sessions.delete(handle)
    this.#unopened.delete(handle)
  }

  #request(route: Route, id: number, handle: number, args: unknown[], isPrepared = false): void {
    try {
      const session = this.#sessions.get(handle) ?? this.#reopen(handle)
      checkArguments(route, args)
      const preparing = isPrepared ? undefined : route.prepare?.(session.store, ...args)
      if (preparing)
        return this.#holdBack(preparing, () => this.#request(route, id, handle, args, true))
      const result = dispatch(route, session, args)
      if (result instanceof Promise) this.#await(id, result, 2 * roughSize(args[0]))
      else if (id !== 0) this.#answer(id, result)
    } catch (error) {
      this.#fail(id, error)
    }
  }

  #reopen(handle: number): Session {
    const unopened = this.#unopened.get(handle)
    const session = unopened && this.#tryToOpen(handle, ...unopened)
    if (!session) throw tooManyNamespaces()
    return session
  }

  /** Handles a request once it has been prepared, and reads no other meanwhile. */
  #holdBack(preparing: Promise<unknown>, handle: () => void): void {
    const prepared = (): void => {
      if (this.#prepared !== prepared) return
      this.#prepared = undefined
      handle()
      this.#flush()
      this.#resume()
    }
    this.#prepared = prepared
    void this.#owed.during(preparing.then(prepared, prepared), 0)
  }

  #answer(id: number, result: unknown): void {
    this.#announceIfLarge(roughSize(Array.isArray(result) ? result[0] : result))
    this.#writer.write(FrameType.result, id, 0, result)
  }

  /**
   * Sends a `working` frame ahead of a large request or reply. Copying a large frame is one long step,
   * and the client must not count that silence towards a timeout.
   */
  #announceIfLarge(bytes: number): void {
    if (bytes < LARGE_BYTES || this.#backlog > BACKLOG || realNow() - this.#announcedAt < 1) return
    this.#announcedAt = realNow()
    this.#writer.write(FrameType.working, 0, 0, bytes)
    this.#flush()
  }

  #await(id: number, job: Promise<unknown>, bytes: number): void {
    const answered = job.then(
      (result) => this.#send(FrameType.result, id, 0, result),
      (error) => this.#fail(id, error),
    )
    void this.#owed.during(answered, bytes).then(() => this.#resume())
  }

  #fail(id: number, error: unknown): void {
    const code = error instanceof CacheError ? error.code : 'ERR_CACHE_INTERNAL'
    this.#send(FrameType.error, id, 0, [code, messageOf(error)])
  }

  #send(type: number, id: number, handle: number, item: unknown): void {
    if (this.#state === 'closed') return
    this.#writer.write(type, id, handle, item)
    if (this.#flushDue) return
    this.#flushDue = true
    setImmediate(() => this.#flush())
  }

  #flush(): void {
    this.#flushDue = false
    if (this.#writer.length === 0) return
    if (this.#stream.writable) this.#writer.sendTo(this.#stream)
    else this.#writer.take()
  }
}

function checkArguments({ name, guards }: Route, args: unknown[]): void {
  let bad = args.length > guards.length ? guards.length : -1
  for (let i = 0; i < guards.length && bad < 0; i++) if (!guards[i](args[i])) bad = i
  if (bad < 0) return
  const message = `The owner refused argument ${bad + 1} of the operation ${name}.`
  throw new CacheError('ERR_CACHE_INVALID_ARGUMENT', message)
}
