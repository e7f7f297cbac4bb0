/**
 * Sends commands for many keys, acts on error replies, and gives each key its own result.
 *
 * A command is sent again only after a reply which proves that it changed nothing, so no write is applied
 * twice. A write is not sent again once a later write of its key has been sent, so it overtakes none.
 */
import { CacheError, messageOf } from '../common/errors.js'
import { renewed } from '../common/renewed.js'
import { realNow, sleep } from '../common/timers.js'
import { confine, type Limits } from '../layers/drivers/driver.js'
import { Timeouts } from '../layers/timeouts.js'
import { ClusterHealth, type Kind } from './cluster-health.js'
import type { RedisConnector } from './connectors.js'
import { replyCodeOf, verdictOn } from './replies.js'
import { Caller } from './topologies/caller.js'
import type { InSteps } from './topologies/topology.js'

/** The most keys in one command. Redis serves no other client while a script runs. */
const PAGE = 500
const FIRST_PAUSE_MS = 10
const MAX_PAUSE_MS = 200
/** The least time between reconnections, because an endpoint may lead to a replica for a while. */
const RECONNECT_MS = 1000

export interface Request<T> {
  readonly kind: Kind
  readonly items: T[]
  /** The name of the item's value in Redis. */
  nameOf(item: T): string
  /** With `inFull`, the command must not depend on the server's script cache. */
  command(page: T[], names: string[], inFull: boolean): string[]
  /** For a command that names two keys for each item. */
  readonly inSteps?: InSteps
}

/** Receives the reply for the items from index `from` on. */
type OnReply = (reply: unknown, from: number, count: number) => void

/** The error of each item that failed, by its index. */
export type Failures = Map<number, Error>

interface Job<T> {
  readonly request: Request<T>
  readonly names: string[]
  readonly onReply: OnReply
  readonly since: number
  readonly caller: Caller
  failures?: Failures
  /** Items that fail in the same words share one error, which the layer then reports once. */
  errors?: Map<string, Error>
}

export class Sender {
  readonly #connector: RedisConnector
  readonly #probe: string[]
  /** For each name with a pending write, the job that wrote it last. */
  #lastWriter = new Map<string, object>()
  readonly #redacted = new WeakMap<object, Error>()
  #cluster: ClusterHealth | undefined
  /** Runs beside the layer's own, to tell when a caller has left. In a cluster each command is timed. */
  #timeouts: Timeouts | undefined
  #timeout = 0
  /** Whether one command may have keys of several hash slots. Undefined until the server has told. */
  #mixesSlots: boolean | undefined
  #isProbing = false
  #reconnectedAt = -Infinity
  #closed = false

  /** `probeNames` are two names in different hash slots. */
  constructor(connector: RedisConnector, probeNames: string[]) {
    this.#connector = connector
    this.#probe = ['EVAL', 'return 0', '2', ...probeNames]
    if (connector.isCluster) this.#mixesSlots = false
  }

  setLimits(limits: Limits): void {
    this.#timeout = limits.timeout
    if (this.#connector.isCluster) this.#cluster = new ClusterHealth(this.#connector, limits)
    else this.#timeouts = new Timeouts(limits.timeout, () => false)
  }

  readonly timeoutError = (): Error =>
    new CacheError('ERR_CACHE_TIMEOUT', `No answer in ${this.#timeout} ms.`)

  /** Never rejects for a failure of Redis. Resolves to undefined if no item failed. */
  async send<T>(request: Request<T>, onReply: OnReply): Promise<Failures | undefined> {
    const names = request.items.map((item) => request.nameOf(item))
    if (names.length === 0) return undefined
    if (this.#mixesSlots === undefined) this.#probeSlots()
    const caller = new Caller(this.timeoutError)
    const waiter = this.#timeouts?.add(() => caller.leave())
    const job: Job<T> = { request, names, onReply, since: realNow(), caller }
    const isWrite = request.kind === 'write'
    if (isWrite) {
      this.#lastWriter = renewed(this.#lastWriter)
      for (const name of names) this.#lastWriter.set(name, job)
    }
    const size = this.#mixesSlots ? PAGE : 1
    const sending = []
    for (let from = 0; from < names.length; from += size)
      sending.push(this.#sendPage(job, from, Math.min(from + size, names.length)))
    await (sending.length === 1 ? sending[0] : Promise.all(sending))
    if (waiter) this.#timeouts!.remove(waiter)
    caller.leave()
    if (isWrite)
      for (const name of names)
        if (this.#lastWriter.get(name) === job) this.#lastWriter.delete(name)
    return job.failures
  }

  /** Keeps the pending writes from being sent again, because they would overtake a clear. */
  cancelRetries(): void {
    this.#lastWriter.clear()
  }

  close(): void {
    this.#closed = true
  }

  /**
   * Asks whether the endpoint enforces hash slots. Until it answers, each key is sent by itself. Finding
   * out with a real batch would fail those of its writes that a later write has already followed.
   */
  #probeSlots(): void {
    if (this.#isProbing) return
    this.#isProbing = true
    void this.#connector.send(this.#probe[3], this.#probe).then(
      () => (this.#mixesSlots ??= true),
      (error: unknown) => {
        if (verdictOn(error).blamesKeys) this.#mixesSlots = false
        this.#isProbing = false
      },
    )
  }

  async #sendPage<T>(job: Job<T>, from: number, to: number): Promise<void> {
    const { request, caller } = job
    const { kind } = request
    const isWhole = to - from === job.names.length
    const page = isWhole ? request.items : request.items.slice(from, to)
    const names = isWhole ? job.names : job.names.slice(from, to)
    let inFull = false
    for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(pause * 2, MAX_PAUSE_MS)) {
      let error: unknown
      try {
        const args = request.command(page, names, inFull)
        const reply = await (this.#cluster?.send(names[0], args, kind, caller, request.inSteps) ??
          this.#connector.send(names[0], args, caller))
        return job.onReply(reply, from, to - from)
      } catch (thrown) {
        error = thrown
      }

      const { action } = verdictOn(error)
      if (action === 'load' && !inFull) {
        inFull = true
        continue
      }
      if (action === 'reconnect') this.#reconnect(names[0], error)
      if (replyCodeOf(error) === 'CROSSSLOT') this.#mixesSlots = false
      if (action === 'split' && to - from > 1) return this.#sendEach(job, from, to, error)
      // A read or a lock does not wait, because its caller can go on to the next layer.
      const waits =
        (action === 'retry' || action === 'reconnect') && kind !== 'read' && kind !== 'lock'
      if (!waits || realNow() + pause - job.since > this.#timeout / 2)
        return this.#fail(job, from, to, error)
      await sleep(pause)
      if (this.#closed || realNow() - job.since > this.#timeout / 2)
        return this.#fail(job, from, to, error)
      if (names.some((name) => this.#isOvertaken(job, name)))
        return this.#sendEach(job, from, to, error)
    }
  }

  /** Sends each item of a refused page by itself, unless a later write of its key has been sent. */
  async #sendEach<T>(job: Job<T>, from: number, to: number, error: unknown): Promise<void> {
    const sending = []
    for (let i = from; i < to; i++) {
      if (this.#isOvertaken(job, job.names[i])) this.#fail(job, i, i + 1, error)
      else sending.push(this.#sendPage(job, i, i + 1))
    }
    await Promise.all(sending)
  }

  #isOvertaken<T>(job: Job<T>, name: string): boolean {
    return job.request.kind === 'write' && this.#lastWriter.get(name) !== job
  }

  #reconnect(name: string, error: unknown): void {
    // A cluster client follows MOVED by itself, and its connections are not at fault.
    if (this.#cluster && replyCodeOf(error) === 'MOVED') return
    if (this.#closed || realNow() - this.#reconnectedAt < RECONNECT_MS) return
    this.#reconnectedAt = realNow()
    this.#connector.reconnect(name)
  }

  #fail<T>(job: Job<T>, from: number, to: number, cause: unknown): void {
    const errors = (job.errors ??= new Map<string, Error>())
    const error = errors.get(messageOf(cause)) ?? this.#errorOf(cause)
    errors.set(messageOf(cause), error)
    job.failures ??= new Map()
    for (let i = from; i < to; i++) job.failures.set(i, error)
  }

  /** Gives the same error for the same cause, so that a node's cooldown is reported once. */
  #errorOf(cause: unknown): Error {
    const known = this.#redacted.get(cause as object)
    if (known) return known
    const error = this.#connector.redact(cause)
    if (!this.#cluster && replyCodeOf(cause) === 'MOVED')
      error.message += '. If this is a node of a Redis Cluster, give redisLayer a cluster client.'
    if (this.#cluster || verdictOn(cause).blamesKeys) confine(error)
    if (this.#cluster && cause instanceof Object) this.#redacted.set(cause, error)
    return error
  }
}
