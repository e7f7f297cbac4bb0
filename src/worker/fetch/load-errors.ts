import { CacheError, type CacheErrorCode, messageOf, show } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import { MAX_KEY_LENGTH } from '../../common/limits.js'
import type { LoadError, LoadFailure } from '../../protocol/messages.js'
import { encodeFields, restoreFields } from './error-fields.js'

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
