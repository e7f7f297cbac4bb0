import { CacheError, type CacheErrorCode, messageOf, show, warn } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import { MAX_KEY_LENGTH } from '../../common/limits.js'
import { type Encoded, type Stored, toEncoded } from '../../protocol/entry.js'
import type { LoadError, LoadFailure } from '../../protocol/messages.js'
import type { Client } from '../client.js'
import { encodeFields, fieldCodec, restoreFields } from './error-fields.js'

/** Reduces a loader's error to what waiters in other processes get. */
export function toLoadFailure(thrown: unknown): LoadFailure {
  try {
    const error = describe(thrown)
    return { ...error, fields: encodeFields(thrown, error) }
  } catch {
    return { name: 'Error', message: 'The loader threw something that cannot be read.' }
  }
}

function describe(thrown: unknown): LoadError {
  const { name, code } = (thrown ?? {}) as { name?: unknown; code?: unknown }
  const cut = (text: string): string => text.slice(0, MAX_KEY_LENGTH)
  return {
    name: typeof name === 'string' ? cut(name) : 'Error',
    message: cut(typeof thrown === 'string' ? thrown : messageOf(thrown)),
    code: typeof code === 'string' ? cut(code) : typeof code === 'number' ? code : undefined,
  }
}

export function fromLoadFailure(failure: LoadFailure): Error {
  return restoreFields(rebuild(failure), failure.fields)
}

function rebuild({ name, message, code }: LoadError): Error {
  if (name === 'CacheError') return new CacheError(code as CacheErrorCode, message)
  return Object.assign(new Error(message), { name }, code === undefined ? {} : { code })
}

export function cancelled(key: Key, by: string): CacheError {
  const message = `The load of key ${show(key)} was aborted, because the key was ${by} meanwhile.`
  return new CacheError('ERR_CACHE_ABORTED', message)
}

export function timedOut(key: Key, ms: number): CacheError {
  const message = `The load of key ${show(key)} took more than ${ms} ms.`
  return new CacheError('ERR_CACHE_LOAD_TIMEOUT', message)
}

/**
 * A loader that leaves bad options has still loaded a value. The owner stores whatever fulfils a lease,
 * so that value goes to the waiters as a field of a failure with this name. To a waiter of an older
 * release, it is just a failure.
 */
const NOT_STORED = 'HivecacheNotStored'
const warned = new WeakSet<Client>()

/** Returns the failure that carries the value, and warns once for each cache. */
export function notStored(
  client: Client,
  key: Key,
  stored: Stored | undefined,
  problem: unknown,
): LoadFailure {
  const message = `The value of key ${show(key)} was loaded but not stored, because its loader set a bad option. ${messageOf(problem)}`
  const code = 'ERR_CACHE_INVALID_OPTION'
  if (!warned.has(client)) warn(code, message)
  warned.add(client)
  const failure = { ...describe({ code, message }), name: NOT_STORED }
  try {
    const value = stored === undefined ? undefined : toEncoded(stored)
    return { ...failure, fields: fieldCodec.encode([['encoded', value]]) as string }
  } catch {
    // The value is kept by reference, and cannot be copied.
    return failure
  }
}

export const isNotStored = (failure: LoadFailure): boolean => failure.name === NOT_STORED

/** What a failure from `notStored` carries. It has no `encoded` if the value could not be passed on. */
export const carriedBy = (failure: LoadFailure): { encoded?: Encoded } =>
  fromLoadFailure(failure) as { encoded?: Encoded }
