/** `fetch` up to the owner's first answer. A hit ends here; flight.ts takes a miss from there. */
import { AsyncResource } from 'node:async_hooks'
import type { Key } from '../../protocol/entry.js'
import { isUnanswered } from '../../protocol/errors.js'
import type { Acquired, FetchRules } from '../../protocol/messages.js'
import { checkArgument, FUNCTION } from '../../protocol/rules.js'
import { checked, readRules } from '../call-options.js'
import type { Client } from '../client.js'
import { ASK } from '../near/near-reads.js'
import { noteTimes, readWithStatus } from '../status.js'
import { Flight } from './flight.js'
import {
  type AnyFetchOptions,
  type AnyLoader,
  DEFAULT_LOAD_TIMEOUT,
  FETCH_OPTIONS,
} from './options.js'

/** One call of `fetch`. */
export interface Fetch {
  readonly client: Client
  readonly key: Key
  readonly loader: AnyLoader
  readonly options: AnyFetchOptions | undefined
  /** The caller's async context. The loader starts from a reply, which has the connection's. */
  readonly scope: AsyncResource
}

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
    if (!status) return client.get(key, readRules(options))
    const reading = readWithStatus(client, 'get', key, readRules(options), status)
    Object.assign(status, { op: 'fetch', fetch: 'get' })
    return reading
  }
  checkArgument('loader', loader, FUNCTION)
  client.checkOpen()
  if (client.near && !status && !options?.forceRefresh) {
    const value = client.near.fetch(client, key, options, refreshAheadOf(client, options) ?? 0)
    if (value !== ASK) return client.channel.resolve(value)
  }
  client.checkReady()

  const scope = new AsyncResource('hivecache.fetch')
  const call: Fetch = { client, key, loader, options: options && { ...options }, scope }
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
  const ticket = channel.newTicket()
  const rules: FetchRules = {
    timeout: options?.loadTimeout ?? client.options.loadTimeout ?? DEFAULT_LOAD_TIMEOUT,
    refreshAhead: refreshAheadOf(client, options),
    allowStale: options?.allowStale,
    updateAgeOnGet: options?.updateAgeOnGet,
    forceRefresh: options?.forceRefresh,
    tags: options?.tags && [...options.tags],
    report: options?.status && true,
  }
  const again = (): Promise<unknown> => acquire(call)

  // It runs as the reply is read, because news of the lease may be in the very next frame.
  let answered = false
  const finish = ([stored, , grant, entry]: Acquired): unknown => {
    answered = true
    if (grant) return new Flight(call, ticket, again).start(grant, stored)
    if (options?.status) {
      options.status.fetch = 'hit'
      noteTimes(options.status, entry)
    }
    return client.codec.decode(stored)
  }
  const asked = channel.call(client, 'acquire', [key, ticket, rules], finish, 'reject')
  if (channel.direct) return asked
  return asked.catch((error: unknown) => {
    if (answered || !isUnanswered(error)) throw error
    // The request may yet reach the owner, and win a lease that nobody would then fulfil.
    if (error.outcome === 'unknown') channel.tell('abandon', [key, ticket, undefined, false])
    if (client.failsafe === 'reject') throw error
    return new Flight(call, ticket, again).startAlone()
  })
}
