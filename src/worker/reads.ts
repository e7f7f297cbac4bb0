import type { ReadKind } from '../protocol/messages.js'
import { checked, READ_OPTIONS, readRules } from './call-options.js'
import type { Client } from './client.js'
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
  const rules = readRules(options)
  if (options?.status) return readWithStatus(client, kind, key, rules, options.status)
  return client[kind](key, rules)
}
