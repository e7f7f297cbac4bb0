/**
 * A fetch that found no fresh value. It waits for another caller's load, or runs its own:
 *
 *   waiting -> loading -> reporting -> ended     (and from the first two straight to `ended`)
 *
 * The fetch that runs the loader is the leader. A caller may be answered early, with the old value,
 * while the load goes on. A fetch is "alone" when it has no lease, because the owner is out of reach.
 * It then stores nothing, and this process's other fetches of the key wait for it as its followers.
 *
 * A write of the key cancels the lease. That aborts a `fetch`, but a `getOrSet` survives it. As leader
 * it goes on, and answers its own caller, whose call began before the write. As a waiter it asks again.
 */
import type { AsyncResource } from 'node:async_hooks'
import { CacheError, codeOf } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import { MAX_TIMER } from '../../common/limits.js'
import { Load, type Refuses } from '../../common/loads.js'
import { Charge, mayGrow, staggered } from '../../common/pending.js'
import { checkOptions, TAGS } from '../../common/validate.js'
import type { Grant, LeaseNews, LoadFailure } from '../../protocol/messages.js'
import { roughSize, type Stored } from '../../protocol/entry.js'
import { asIs } from '../caller.js'
import type { FetchRegistry, RegisteredFetch } from '../channel/fetch-registry.js'
import type { Client } from '../client.js'
import { writeParams } from '../methods/call-options.js'
import { noteWrite } from '../methods/status.js'
import type { Status } from '../methods/status-fields.js'
import {
  cancelled,
  carriedBy,
  fromLoadFailure,
  isNotStored,
  notStored,
  timedOut,
  toLoadFailure,
} from './load-errors.js'
import {
  type AnyFetchOptions,
  type AnyLoader,
  DEFAULT_LOAD_TIMEOUT,
  FETCH_OPTIONS,
  withBehaviour,
} from './options.js'

/**
 * How often a waiting `getOrSet` asks again before it goes alone. Without a limit, it could lose every
 * race for the lease of a key that is written constantly.
 */
const MAX_RETRIES = 2

/** One call of `fetch` or `getOrSet`. */
export interface Fetch {
  readonly client: Client
  readonly key: Key
  readonly loader: AnyLoader
  readonly options: AnyFetchOptions | undefined
  /**
   * The caller's async context, in which the loader runs. Without it the loader would inherit the
   * connection's context, because a reply is what starts it.
   */
  readonly scope: AsyncResource
  /** The load whose loader made this call. */
  readonly parent: Load | undefined
  readonly refuses: Refuses
  /** True for `getOrSet`. */
  readonly survivesWrites: boolean
  /** When the call began, as an id of its channel. Ids rise, so they order calls and loads. */
  readonly began: number
  readonly retries: number
  /** Roughly the memory that the call keeps while it is pending, without any value. */
  readonly bytes: number
}

export class PendingFetch implements RegisteredFetch {
  readonly client: Client
  readonly followers: RegisteredFetch[] = []
  error: unknown
  load: Load | undefined

  readonly #call: Fetch
  readonly #key: Key
  readonly #options: AnyFetchOptions
  readonly #status: Status
  readonly #timeout: number
  readonly #fetchId: number
  readonly #again: () => Promise<unknown>
  readonly #fetches: FetchRegistry
  readonly #charge = new Charge(0)
  readonly #promise: Promise<unknown>
  readonly #onSignal = (): void => this.#abort(this.#options.signal!.reason)
  #resolvers: { resolve(value: unknown): void; reject(error: unknown): void } | undefined
  #state: 'waiting' | 'loading' | 'reporting' | 'ended' = 'waiting'
  #leased = false
  #loadBegan = 0
  /** The fetch whose load this one follows. */
  #followed: RegisteredFetch | undefined
  #releaseParent: (() => void) | undefined
  #old: Stored | undefined
  /** True for a refresh ahead of expiry. The old value is still fresh, so a failure must not drop it. */
  #refreshesAhead = false
  #controller: AbortController | undefined
  #deadline: NodeJS.Timeout | undefined
  #staleTimer: NodeJS.Timeout | undefined

  /** `again` starts the fetch afresh. */
  constructor(call: Fetch, fetchId: number, again: () => Promise<unknown>) {
    const { client, key, options } = call
    this.#call = call
    this.client = client
    this.#key = key
    this.#options = withBehaviour(client.options, options)
    this.#status = options?.status ?? {}
    this.#timeout = this.#options.loadTimeout ?? DEFAULT_LOAD_TIMEOUT
    this.#fetchId = fetchId
    this.#again = again
    this.#fetches = client.channel.fetches
    this.#promise = new Promise((resolve, reject) => (this.#resolvers = { resolve, reject }))
  }

  start({ state, usable, ttl }: Grant, old: Stored | undefined): Promise<unknown> {
    this.#old = old
    this.#refreshesAhead = state === 'hit'
    this.#options.ttl ??= ttl
    this.#status.fetch = state
    if (usable) this.#answerOld(state === 'stale' || state === 'inflight')
    if (usable && state === 'inflight') return this.#promise
    this.#leased = true
    return this.#begin(() => (state === 'inflight' ? this.#wait() : this.#load()))
  }

  startAlone(): Promise<unknown> {
    this.#status.fetch = 'miss'
    return this.#begin(() => this.goAlone())
  }

  hear(news: LeaseNews): void {
    if (this.#leased) this.#react(news)
  }

  /**
   * A `getOrSet` takes only the result of a load that began after its call did, and otherwise waits for
   * the next load. Otherwise: A starts to load k, another process deletes k unseen, and B, which began
   * after that, gets what A read.
   */
  follow(news: LeaseNews, loadBegan: number): void {
    if (this.#call.survivesWrites && loadBegan < this.#call.began) this.goAlone()
    else this.#react(news)
  }

  #react(news: LeaseNews): void {
    if (this.#state === 'reporting' || this.#state === 'ended') return
    if (news[0] === 'granted') return this.#load()
    this.#leased = false
    switch (news[0]) {
      case 'loaded':
        this.#answer(news[1])
        return this.#end()
      case 'failed': {
        if (isNotStored(news[1])) {
          const carried = carriedBy(news[1])
          return 'encoded' in carried ? this.#react(['loaded', carried.encoded]) : this.goAlone()
        }
        const leader = this.#fetches.byId.get(news[2] ?? 0)
        return this.#failed(leader ? leader.error : fromLoadFailure(news[1]))
      }
      case 'retry':
        return this.#retry()
      case 'expired':
        return this.#giveUp(timedOut(this.#key, this.#timeout))
      case 'cancelled':
        this.#unlist()
        if (this.#state === 'waiting' && this.#waitsOutAborts) return this.#retry()
        if (this.#state === 'waiting') return this.#giveUp(cancelled(this.#key, news[1]))
        // A refresh in the background has no caller left to load for.
        if (this.#call.survivesWrites && this.#resolvers) return
        return this.#abort(cancelled(this.#key, news[1]))
    }
  }

  ownerLost(error: CacheError): void {
    if (!this.#leased) return
    this.#leased = false
    if (this.#state !== 'waiting') return
    this.client.reportFailure(error)
    if (this.client.failsafe === 'resolve') return this.goAlone()
    this.#resolvers?.reject(error)
    this.#end()
  }

  ownerMoved(): void {
    if (!this.#leased) return
    this.#leased = false
    if (this.#state === 'waiting') this.#retry()
  }

  close(): void {
    if (this.#state === 'reporting' || this.#state === 'ended') return
    const error = new CacheError('ERR_CACHE_CLOSED', 'The cache was closed during the load.')
    this.#controller?.abort(error)
    this.#resolvers?.reject(error)
    this.#end()
  }

  get #waitsOutAborts(): boolean {
    if (this.#call.survivesWrites) return true
    return !!this.#options.ignoreFetchAbort && !this.#options.allowStaleOnFetchAbort
  }

  /** Whether the old value can answer a failure. As in lru-cache, a `fetch` takes `undefined` for one. */
  get #hasFallback(): boolean {
    return this.#old !== undefined || !this.#call.survivesWrites
  }

  get #keepsOld(): boolean {
    const { noDeleteOnFetchRejection, allowStaleOnFetchRejection } = this.#options
    return this.#refreshesAhead || !!noDeleteOnFetchRejection || !!allowStaleOnFetchRejection
  }

  #begin(proceed: () => void): Promise<unknown> {
    const { signal, staleFetchTimeout } = this.#options
    this.#fetches.byId.set(this.#fetchId, this)
    this.#charge.add(this.#call.bytes + roughSize(this.#old))
    this.client.callStarted()
    if (this.client.closed) {
      this.close()
      return this.#promise
    }
    if (staleFetchTimeout && this.#old !== undefined && this.#resolvers) {
      this.#staleTimer = setTimeout(
        () => {
          if (this.#resolvers) this.#status.fetchTimedOut = true
          this.#answerOld()
        },
        Math.min(staleFetchTimeout, MAX_TIMER),
      )
    }
    proceed()
    if (this.#state === 'ended') return this.#promise
    if (signal?.aborted) this.#onSignal()
    else signal?.addEventListener('abort', this.#onSignal)
    return this.#promise
  }

  /** Waits long enough for the leader to time out, and for one waiter to try in its place. */
  #wait(): void {
    this.#limit(2 * this.#timeout)
    this.#blockParent()
  }

  /** Notes that the loader which made this call waits for it. Fails the call if that is a deadlock. */
  #blockParent(): void {
    const { parent } = this.#call
    if (!parent || !this.#resolvers) return
    this.#releaseParent?.()
    try {
      this.#releaseParent = parent.waitFor(
        () => this.load ?? (this.#followed ?? this.#fetches.leaders.get(this.#key))?.load,
        this.#call.refuses,
      )
    } catch (error) {
      this.#resolvers.reject(error)
      this.#end()
    }
  }

  goAlone(): void {
    if (this.#state !== 'waiting') return
    const leader = this.#fetches.loading.get(this.#key)
    if (!leader) return this.#load()
    leader.followers.push(this)
    this.#followed = leader
    // A getOrSet may have to sit out one load before the one that answers it, so its wait starts anew.
    if (!this.#deadline || this.#call.survivesWrites) this.#wait()
    else this.#blockParent()
  }

  #load(): void {
    this.#state = 'loading'
    this.#controller = new AbortController()
    this.load = new Load(this.#key)
    this.#loadBegan = this.client.channel.newId()
    this.#fetches.loading.set(this.#key, this)
    if (this.#leased) this.#fetches.leaders.set(this.#key, this)
    this.#blockParent()
    this.#limit(this.#timeout)
    // Defer the loader, because this may be running while the link reads frames, or during an abort.
    void staggered().then(() => this.#run())
  }

  async #run(): Promise<void> {
    if (this.#state !== 'loading') return
    const { client } = this
    const key = this.#key
    const options = this.#options
    const status = this.#status
    let stored: Stored | undefined
    let params
    let unstored: LoadFailure | undefined
    try {
      status.fetchDispatched = true
      this.#reportTags()
      const details = { signal: this.#controller!.signal, options, context: options.context }
      const { loader, scope } = this.#call
      const old = client.codec.decode(this.#old)
      const value: unknown = await scope.runInAsyncScope(() =>
        this.load!.run(() => loader(key, old, details)),
      )
      if (this.#state !== 'loading') return
      // A loader that computes `expires - Date.now()` may set a negative TTL. The value is then
      // returned, and is stored as already expired.
      if (options.ttl! < 0) Object.assign(options, { ttl: 1, start: performance.now() - 2 })
      stored = value === undefined ? undefined : client.encode(key, value)
      try {
        // Check the options again, because the loader may have changed them.
        checkOptions(options, FETCH_OPTIONS)
      } catch (problem) {
        unstored = notStored(client, key, stored, problem)
      }
      if (!unstored) params = writeParams(client, key, value, options)
    } catch (error) {
      if (this.#state === 'loading') await this.#reportFailure(error)
      return
    }

    if (status.fetchAborted && options.ignoreFetchAbort) status.fetchAbortIgnored = true
    else status.fetchResolved = true
    this.#report(['loaded', stored])
    if (this.#leased && !client.channel.direct && !mayGrow()) {
      // There is no room for the value to wait in, so it goes to the caller and is not stored.
      this.#answer(stored)
      return this.#end(true)
    }
    // The loader's own value stays in memory beside the encoded one.
    this.#charge.add(3 * roughSize(stored))
    try {
      // The old value is dropped, as it is when the new one is too large to store.
      if (unstored && this.#leased) await this.#sendFailure(unstored, true)
      const args = [key, this.#fetchId, stored, params] as const
      const fulfils = this.#leased && !unstored
      const report = fulfils && (await client.channel.call(client, 'fulfil', [...args], asIs))
      if (report) this.#leased = false
      if (report && report.outcome) {
        status.fetchUpdated = true
        noteWrite(client, status, { ...report, old: options.status && this.#old })
      }
      this.#answer(stored)
    } catch (error) {
      this.#resolvers?.reject(error)
    }
    this.#end()
  }

  /** Tells the owner of any tags that the loader sets, so that `deleteByTag` can cancel the load. */
  #reportTags(): void {
    let { tags } = this.#options
    Object.defineProperty(this.#options, 'tags', {
      enumerable: true,
      get: () => tags,
      set: (given: string[] | undefined) => {
        tags = given
        if (this.#leased && !TAGS(given))
          this.client.channel.sendOneWay('tagLoad', [this.#fetchId, [...given!]])
      },
    })
  }

  async #reportFailure(error: unknown): Promise<void> {
    const failure = toLoadFailure(error)
    // Waiters in this process read this field, so that they reject with the same error object.
    this.error = error
    this.#status.fetchRejected = true
    this.#report(['failed', failure, this.#fetchId])
    if (this.#leased) await this.#sendFailure(failure, !this.#keepsOld)
    this.#failed(error)
  }

  /** Ends the lease with a failure. If the owner does not answer, the fetch still has the lease. */
  async #sendFailure({ fields, ...error }: LoadFailure, dropsOld: boolean): Promise<void> {
    const { client } = this
    const args = [this.#key, this.#fetchId, error, dropsOld] as const
    const send = async (): Promise<true | undefined> => {
      try {
        if (fields)
          return await client.channel.call(client, 'failLoad', [...args, fields], asIs, 'resolve')
      } catch (refusal) {
        // An owner of release 0.1.0 can pass on only the name, message and code.
        if (codeOf(refusal) !== 'ERR_CACHE_PROTOCOL') throw refusal
      }
      return client.channel.call(client, 'abandon', [...args], asIs, 'resolve')
    }
    if (await send().catch(() => false)) this.#leased = false
  }

  /** Marks the loader as ended, so that nothing can abort it any more, and tells the followers. */
  #report(news: LeaseNews): void {
    this.#state = 'reporting'
    clearTimeout(this.#deadline)
    this.load?.end()
    this.#unlist()
    for (const follower of this.followers.splice(0)) follower.follow(news, this.#loadBegan)
  }

  #failed(error: unknown): void {
    this.#status.fetchError = error
    if (this.#options.allowStaleOnFetchRejection && this.#hasFallback) this.#answerOld()
    else this.#resolvers?.reject(error)
    this.#end()
  }

  #retry(): void {
    const caller = this.#resolvers
    const { survivesWrites, retries } = this.#call
    if (caller && survivesWrites && retries >= MAX_RETRIES) return this.goAlone()
    caller?.resolve(this.#again())
    this.#end()
  }

  #abort(reason: unknown): void {
    if (this.#state === 'reporting' || this.#state === 'ended') return
    if (!this.#options.ignoreFetchAbort) return this.#giveUp(reason)
    Object.assign(this.#status, { fetchAborted: true, fetchError: reason })
    this.#controller?.abort(reason)
    if (this.#options.allowStaleOnFetchAbort && this.#hasFallback) this.#answerOld()
  }

  #giveUp(reason: unknown): void {
    const { allowStaleOnFetchAbort, allowStaleOnFetchRejection } = this.#options
    Object.assign(this.#status, { fetchAborted: true, fetchError: reason })
    if ((allowStaleOnFetchAbort || allowStaleOnFetchRejection) && this.#hasFallback)
      this.#answerOld()
    else this.#resolvers?.reject(reason)
    this.#end(!allowStaleOnFetchAbort && !this.#keepsOld)
    this.#controller?.abort(reason)
  }

  #limit(ms: number): void {
    clearTimeout(this.#deadline)
    const expire = (): void => this.#giveUp(timedOut(this.#key, ms))
    this.#deadline = setTimeout(expire, Math.min(ms, MAX_TIMER))
    if (!this.#resolvers) this.#deadline.unref()
  }

  #answerOld(isStale = true): void {
    if (this.#resolvers && this.#old !== undefined && isStale) this.#status.returnedStale = true
    this.#answer(this.#old)
  }

  /**
   * Resolves the call with a decoded copy, so that the leader's caller gets just what the waiters
   * get.
   */
  #answer(stored: Stored | undefined): void {
    const caller = this.#resolvers
    this.#resolvers = undefined
    this.#releaseParent?.()
    // A load in the background does not keep the process alive.
    this.#deadline?.unref()
    try {
      caller?.resolve(this.client.codec.decode(stored))
    } catch (error) {
      caller?.reject(error)
    }
  }

  #unlist(): void {
    for (const list of [this.#fetches.loading, this.#fetches.leaders])
      if (list.get(this.#key) === this) list.delete(this.#key)
  }

  /** Ends the fetch. If it still has the lease, it gives the lease up, and a waiter takes over. */
  #end(dropOld = false): void {
    if (this.#state === 'ended') return
    this.#state = 'ended'
    this.#resolvers = undefined
    clearTimeout(this.#deadline)
    clearTimeout(this.#staleTimer)
    this.#releaseParent?.()
    this.load?.end()
    this.#options.signal?.removeEventListener('abort', this.#onSignal)
    this.#fetches.byId.delete(this.#fetchId)
    this.#unlist()
    if (this.#leased)
      this.client.channel.sendOneWay('abandon', [this.#key, this.#fetchId, undefined, dropOld])
    for (const follower of this.followers.splice(0)) follower.goAlone()
    this.#charge.release()
    this.client.callEnded()
  }
}
