/**
 * `fetch` and `getOrSet` up to the owner's first answer. A hit ends here, and a miss goes on in
 * pending-fetch.ts.
 */
import { AsyncResource } from 'node:async_hooks'
import { isUnanswered } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import { currentLoad, type Refuses } from '../../common/loads.js'
import { Charge, Cost, weigh } from '../../common/pending.js'
import { checkArgument, checked, copyOptions, FUNCTION } from '../../common/validate.js'
import type { Acquired, FetchParams } from '../../protocol/messages.js'
import type { Client } from '../client.js'
import { readParams } from '../methods/call-options.js'
import { noteTimes, readWithStatus } from '../methods/status.js'
import { ASK } from '../near/near-reads.js'
import {
  type AnyFetchOptions,
  type AnyLoader,
  DEFAULT_LOAD_TIMEOUT,
  FETCH_OPTIONS,
} from './options.js'
import { type Fetch, PendingFetch } from './pending-fetch.js'

/** Throws on a bad argument. The loader may be left out, with the options in its place. */
export function fetch(
  client: Client,
  given: unknown,
  second: unknown,
  third: unknown,
): Promise<unknown> {
  const key = client.key(given)
  const shifted = typeof second === 'object' && third === undefined
  const loader = (shifted || second === undefined ? client.options.fetchMethod : second) as
    AnyLoader | undefined
  const options = checked(shifted ? second : third, FETCH_OPTIONS)
  const status = options?.status
  if (loader === undefined) {
    if (!status) return client.get(key, readParams(options))
    const reading = readWithStatus(client, 'get', key, readParams(options), status)
    Object.assign(status, { op: 'fetch', fetch: 'get' })
    return reading
  }
  return readThrough(client, key, loader, options, false, 'own key')
}

/**
 * Throws on a bad argument. Calls `beforeAsking` at once, unless a near read has the value. It returns the
 * data that the loader keeps in memory.
 */
export function getOrSet(
  client: Client,
  key: unknown,
  loader: unknown,
  options: unknown,
  refuses: Refuses = 'any cycle',
  beforeAsking?: () => unknown,
): Promise<unknown> {
  return readThrough(
    client,
    client.key(key),
    loader as AnyLoader,
    checked(options, FETCH_OPTIONS),
    true,
    refuses,
    beforeAsking,
  )
}

function readThrough(
  client: Client,
  key: Key,
  loader: AnyLoader,
  options: AnyFetchOptions | undefined,
  survivesWrites: boolean,
  refuses: Refuses,
  beforeAsking?: () => unknown,
): Promise<unknown> {
  const status = options?.status
  checkArgument('loader', loader, FUNCTION)
  client.checkOpen()
  if (client.near && !status && !options?.forceRefresh) {
    const value = client.near.fetch(client, key, options, refreshAheadOf(client, options) ?? 0)
    if (value !== ASK) return client.channel.resolve(value)
  }
  client.checkReady()
  const kept = beforeAsking?.()

  const call: Fetch = {
    client,
    key,
    loader,
    options: options && copyOptions(options),
    scope: new AsyncResource('hivecache.fetch'),
    parent: currentLoad(),
    refuses,
    survivesWrites,
    began: client.channel.newId(),
    retries: 0,
    bytes: Cost.load + weigh(key) + weigh(options?.tags) + weigh(kept),
  }
  if (status) {
    Object.assign(status, { op: 'fetch', key })
    if (options.forceRefresh) status.forceRefresh = true
    if (options.context !== undefined) status.context = options.context
  }
  return acquire(call)
}

const refreshAheadOf = (client: Client, options: AnyFetchOptions | undefined): number | undefined =>
  options?.refreshAhead ?? client.options.refreshAhead

function acquire(call: Fetch): Promise<unknown> {
  const { client, key, options } = call
  const { channel } = client
  const fetchId = channel.newId()
  const params: FetchParams = {
    timeout: options?.loadTimeout ?? client.options.loadTimeout ?? DEFAULT_LOAD_TIMEOUT,
    refreshAhead: refreshAheadOf(client, options),
    allowStale: options?.allowStale,
    updateAgeOnGet: options?.updateAgeOnGet,
    forceRefresh: options?.forceRefresh,
    tags: options?.tags && [...options.tags],
    report: options?.status && true,
  }
  const again = (): Promise<unknown> => acquire({ ...call, retries: call.retries + 1 })

  // `mapResult` runs as the reply is read, not in a later `then`. The fetch must be registered by the
  // time the next frame is read, because that frame may be a notice about its lease.
  let answered = false
  // The call is charged for its load from now, or a flood of misses would be admitted as mere requests.
  const charge = new Charge(channel.direct ? 0 : call.bytes)
  const mapResult = ([stored, , grant, entry]: Acquired): unknown => {
    answered = true
    charge.release()
    if (grant) return new PendingFetch(call, fetchId, again).start(grant, stored)
    if (options?.status) {
      options.status.fetch = 'hit'
      noteTimes(options.status, entry)
    }
    return client.codec.decode(stored)
  }
  const asked = channel.call(client, 'acquire', [key, fetchId, params], mapResult, 'reject')
  if (channel.direct) return asked
  return asked.catch((error: unknown) => {
    charge.release()
    if (answered || !isUnanswered(error)) throw error
    // The request may yet reach the owner, and win a lease that nobody would then fulfil.
    if (error.outcome === 'unknown') channel.sendOneWay('abandon', [key, fetchId, undefined, false])
    if (client.failsafe === 'reject') throw error
    return new PendingFetch(call, fetchId, again).startAlone()
  })
}
