import { CacheError, closedError, messageOf, show, warn } from '../common/errors.js'
import type { Key } from '../common/keys.js'
import { DEFAULT_VALUE_BYTES, MAX_KEY_LENGTH, MAX_VALUE_BYTES } from '../common/limits.js'
import { Charge, checkRoom, Cost } from '../common/pending.js'
import { nextTurn } from '../common/timers.js'
import { isKey } from '../common/validate.js'
import type { Override, ReadParams } from '../protocol/messages.js'
import type { ArgsOf, Operation, ResultOf } from '../protocol/operations.js'
import { pickSettings } from '../protocol/settings.js'
import { Codec } from '../values/codec.js'
import type { Stored } from '../protocol/entry.js'
import { asIs, type Caller, decoded, type Failsafe, type MapResult, type Mode } from './caller.js'
import type { Channel } from './channel/channel.js'
import { failures } from './events/diagnostics.js'
import { NEAR_IS_OFF } from './memory/attachment.js'
import { ASK, type NearReads } from './near/near-reads.js'
import type { AnyCacheOptions } from './options.js'

/** One cache instance's own counts, which `stats()` gives under `client`. */
export interface ClientStats {
  /** Reads that found their key in this process, with no request to the owner. */
  nearHits: number
  /** Whether this instance reads the owner's memory itself. If not, each read is a request. */
  sharedMemory: boolean
  /** Why {@link sharedMemory} is false, if it is. The text is for people, and may change. */
  sharedMemoryReason?: string
  /** Calls that the owner did not answer, whatever `failsafe` made of them. */
  failures: number
  /** Those failures that were timeouts. */
  timeouts: number
  /** Calls that await an answer. */
  pending: number
  /** Whether there is a connection to the owner. Always true in the owner's own process. */
  connected: boolean
}

const warnedOverrides = new Set<string>()

/**
 * The state behind one cache instance. It checks keys, encodes values, tries near reads, passes
 * requests to the channel, and counts pending and failed calls.
 */
export class Client implements Caller {
  readonly codec: Codec
  readonly timeout: number
  readonly connectTimeout: number
  readonly failsafe: Failsafe
  readonly clone: boolean
  readonly near: NearReads | undefined
  /** Tells the user's listeners of a failure, and returns whether there were any. */
  onFailure: ((error: CacheError) => boolean) | undefined
  /** Which unanswered calls cause a warning. Code that reports failures itself narrows this. */
  warnsOf: 'all' | 'set-up' | 'none' = 'all'
  /** The most characters in a key. Only compat raises it. */
  maxKeyLength = MAX_KEY_LENGTH
  /** False if this client's calls are steps of other calls, which have been checked for room already. */
  checksRoom = true

  readonly #objectKeys: boolean
  #nearHits = 0
  #failures = 0
  #timeouts = 0
  #pending = 0
  #closing: Promise<void> | undefined
  #onIdle: (() => void) | undefined

  /** The options must have been checked. */
  constructor(
    readonly options: AnyCacheOptions,
    readonly mode: Mode,
    readonly channel: Channel,
  ) {
    const { serializer, classes, maxEntrySize = 0 } = options
    const maxBytes = Math.min(Math.max(DEFAULT_VALUE_BYTES, maxEntrySize), MAX_VALUE_BYTES)
    this.codec = new Codec({ serializer, classes, maxBytes, clone: options.clone })
    this.timeout = options.timeout ?? 100
    this.connectTimeout = options.connectTimeout ?? 5000
    this.failsafe = options.failsafe ?? 'resolve'
    this.clone = options.clone ?? true
    this.#objectKeys = options.mode === 'local'

    // With `clone: false`, the owner's own process keeps values by reference, not in shared memory.
    const readsMemory = options.near !== false && (this.clone || !channel.direct)
    this.near = readsMemory ? channel.nearReads() : undefined
    if (typeof options.near === 'object') this.near?.copies.bound(options.near)
    channel.retain()
  }

  /** Sends the owner those of the options that are namespace settings. */
  declare(): void {
    this.channel.declare(pickSettings(this.options), undefined).then(
      (overrides) => warnOfOverrides(this.channel.namespace, overrides),
      (error: CacheError) => warn(error.code, messageOf(error)),
    )
  }

  /**
   * Returns a client whose calls reject when the owner does not answer, whatever the user's
   * `failsafe`, for code that must never take a failure for a miss. It counts in this client's stats,
   * and closes with this client. Its `timeout` and `connectTimeout` are capped at `longest` ms.
   * If the user gave no `timeout`, it has `defaultTimeout`.
   */
  rejecting(longest = Infinity, defaultTimeout = this.timeout): Client {
    this.checkOpen()
    return new StrictClient(this, longest, defaultTimeout)
  }

  /** Starts a user's call. Throws if it cannot be made. */
  call<Op extends Operation>(op: Op, args: ArgsOf<Op>): Promise<ResultOf<Op> | undefined>
  call<Op extends Operation, R>(
    op: Op,
    args: ArgsOf<Op>,
    mapResult: MapResult<Op, R>,
  ): Promise<R | undefined>
  call<Op extends Operation>(
    op: Op,
    args: ArgsOf<Op>,
    mapResult: MapResult<Op, unknown> = asIs,
  ): Promise<unknown> {
    this.checkReady()
    return this.channel.call(this, op, args, mapResult)
  }

  // `get`, `peek` and `has` try a near read first. Like `call`, they may throw synchronously.

  get(key: Key, params: ReadParams | undefined): Promise<unknown> {
    this.checkOpen()
    const value = this.near ? this.near.get(this, key, params) : ASK
    return value === ASK ? this.call('get', [key, params], decoded) : this.channel.resolve(value)
  }

  peek(key: Key, params: ReadParams | undefined): Promise<unknown> {
    this.checkOpen()
    const value = this.near ? this.near.peek(this, key) : ASK
    return value === ASK ? this.call('peek', [key, params], decoded) : this.channel.resolve(value)
  }

  has(key: Key, params: ReadParams | undefined): Promise<boolean | undefined> {
    this.checkOpen()
    const found = this.near ? this.near.has(this, key, params) : ASK
    return found === ASK ? this.call('has', [key, params]) : this.channel.resolve(found)
  }

  /** Like `call`, but rejects if the owner does not answer, whatever `failsafe` says. */
  callOrThrow<Op extends Operation>(op: Op, args: ArgsOf<Op>): Promise<ResultOf<Op>> {
    this.checkReady()
    return this.channel.call(this, op, args, asIs, 'reject') as Promise<ResultOf<Op>>
  }

  get closed(): boolean {
    return this.#closing !== undefined
  }

  checkOpen(): void {
    if (this.#closing) throw closedError()
  }

  /** Throws unless a request can be made. */
  checkReady(): void {
    this.checkOpen()
    if (this.checksRoom) checkRoom()
  }

  key(key: unknown): Key {
    if (isKey(key) || (typeof key === 'string' && key.length <= this.maxKeyLength)) return key
    const isObject = (typeof key === 'object' && key !== null) || typeof key === 'function'
    if (isObject && this.#objectKeys) return key
    let problem = `A key must be a string or a number; got ${show(key)}.`
    if (Array.isArray(key)) {
      problem += ' For several keys, call getMany, setMany or deleteMany.'
    } else if (isObject) {
      problem +=
        " An object is a key by its identity, which other processes cannot see, so it needs mode: 'local'."
    } else if (typeof key === 'string') {
      problem = `A key may have ${this.maxKeyLength} characters; ${show(key)} has ${key.length}.`
    }
    throw new CacheError('ERR_CACHE_INVALID_KEY', problem)
  }

  /** Returns the value in the form that the owner stores. `key` is only for error messages. */
  encode(key: Key, value: unknown): Stored {
    if (typeof value === 'number') return value
    if (!this.clone && this.channel.direct) return { value, codec: this.codec }
    try {
      return this.codec.encode(value)
    } catch (error) {
      const { code, message, cause } = error as CacheError
      throw new CacheError(code, `Key ${show(key)}: ${message}`, { cause })
    }
  }

  /**
   * Counts a call of several steps as one pending call, which `close` waits for. The steps must call
   * the channel directly, because `call` throws once the client is closing. `bytes` is the size of
   * the arguments that the steps keep.
   */
  async trackPending<T>(steps: (charge: Charge) => Promise<T>, bytes = 0): Promise<T> {
    this.checkReady()
    const charge = new Charge(Cost.steps + bytes)
    this.callStarted()
    try {
      return await steps(charge)
    } finally {
      charge.release()
      this.callEnded()
    }
  }

  callStarted(): void {
    this.#pending++
  }

  callEnded(): void {
    if (--this.#pending === 0) this.#onIdle?.()
  }

  countNearHit(): void {
    this.#nearHits++
  }

  reportFailure(error: CacheError, warnsOf = this.warnsOf): void {
    this.#failures++
    if (error.code === 'ERR_CACHE_TIMEOUT') this.#timeouts++
    if (failures.hasSubscribers)
      failures.publish({ namespace: this.channel.namespace, mode: this.mode, error })
    const isHeard = this.onFailure?.(error) || failures.hasSubscribers
    if (warnsOf !== 'none') this.channel.warnOfFailure(error, isHeard || warnsOf === 'set-up')
  }

  stats(): ClientStats {
    const reason = this.options.near === false ? NEAR_IS_OFF : this.channel.memoryProblem
    return {
      nearHits: this.#nearHits,
      sharedMemory: reason === undefined,
      ...(reason !== undefined && { sharedMemoryReason: reason }),
      failures: this.#failures,
      timeouts: this.#timeouts,
      pending: this.#pending,
      connected: this.channel.connected,
    }
  }

  /** Refuses new calls at once, and releases the channel when the pending calls have settled. */
  close(): Promise<void> {
    this.#closing ??= new Promise((resolve) => {
      if (this.#pending === 0) return resolve(this.channel.release())
      this.#onIdle = () => {
        this.#onIdle = undefined
        this.channel.release()
        // The last call's result is a few microtasks away from its caller, and must arrive first.
        resolve(nextTurn())
      }
    })
    this.channel.fetches.close(this)
    return this.#closing
  }
}

/** See `Client.rejecting`. */
class StrictClient extends Client {
  readonly #original: Client

  constructor(original: Client, longest: number, defaultTimeout: number) {
    const timeout = Math.min(original.options.timeout ?? defaultTimeout, longest)
    const connectTimeout = Math.min(original.connectTimeout, longest)
    // The original client runs these callbacks, and they must not run twice.
    const callbacks = { dispose: undefined, disposeAfter: undefined, onInsert: undefined }
    super(
      { ...original.options, ...callbacks, failsafe: 'reject', timeout, connectTimeout },
      original.mode,
      original.channel,
    )
    this.#original = original
    // Undo the base constructor's `retain`: the original client keeps the channel open for both.
    original.channel.release()
  }

  /** Does nothing, because the original client has sent the owner the same settings. */
  override declare(): void {}

  override checkOpen(): void {
    this.#original.checkOpen()
  }

  override callStarted(): void {
    this.#original.callStarted()
  }

  override callEnded(): void {
    this.#original.callEnded()
  }

  override countNearHit(): void {
    this.#original.countNearHit()
  }

  override reportFailure(error: CacheError): void {
    this.#original.reportFailure(error, this.warnsOf)
  }
}

function warnOfOverrides(namespace: string, overrides: Override[]): void {
  const fresh = overrides.filter(([name]) => !warnedOverrides.has(`${name} ${namespace}`))
  if (fresh.length === 0) return
  for (const [name] of fresh) warnedOverrides.add(`${name} ${namespace}`)
  const changes = fresh.map(([name, from, to]) => `${name} from ${show(from)} to ${show(to)}`)
  warn(
    'HIVECACHE_SETTING_OVERRIDDEN',
    `A new cache changed the namespace ${show(namespace)} for all its clients: ${changes.join(', ')}. ` +
      (namespace === 'default'
        ? 'Caches with no namespace are one cache. To keep them apart, give each its own namespace option. To share it, give'
        : 'Give') +
      ' every instance the same settings, or use configure().',
  )
}
