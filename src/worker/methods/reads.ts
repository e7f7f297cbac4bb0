import { checked } from '../../common/validate.js'
import type { ReadKind } from '../../protocol/messages.js'
import type { Client } from '../client.js'
import { READ_OPTIONS, readParams } from './call-options.js'
import { readWithStatus } from './status.js'

/** A read of one key, from a method's arguments to a request. Throws on a bad argument. */
export function read(
  client: Client,
  kind: ReadKind,
  given: unknown,
  givenOptions: unknown,
): Promise<unknown> {
  const key = client.key(given)
  const options = checked(givenOptions, READ_OPTIONS)
  const params = readParams(options)
  if (options?.status) return readWithStatus(client, kind, key, params, options.status)
  return client[kind](key, params)
}
