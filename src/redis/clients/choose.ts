/** Finds the library for the option `url` or `client`, and refuses what the layer cannot use. */
import { isUtf8 } from 'node:buffer'
import { invalidOption } from '../../common/validate.js'
import { load } from './installed.cjs'
import { fromIoredis, fromIoredisUrl, type RedisClass } from './ioredis.js'
import { type CreateClient, fromNodeRedis, fromNodeRedisUrl } from './node-redis.js'
import { hasMethods, type Source } from './source.js'

const ADVICE: Record<string, string | undefined> = {
  Promise: ' Await it first.',
  RedisLegacyClient: ' Pass the client on which you called legacy().',
  String: ' Give a URL as the option url.',
}

function installedLibrary(): (url: string) => Source {
  const redis = load('redis') as { createClient: CreateClient } | undefined
  // Version 3 has no `createCluster`, and is another API.
  if (hasMethods(redis, 'createCluster')) return (url) => fromNodeRedisUrl(redis!.createClient, url)
  const io = (load('ioredis') ?? load('iovalkey')) as { default: RedisClass } | undefined
  if (io) return (url) => fromIoredisUrl(io.default, url)
  throw invalidOption(
    'Option url needs a Redis client library: redis 4 or later, ioredis or iovalkey. ' +
      'Run "npm install redis", or give your own client as the option client.',
  )
}

export function sourceOfUrl(url: unknown): Source {
  const fromUrl = installedLibrary()
  try {
    if (typeof url === 'string' && url !== '') return fromUrl(url)
  } catch {
    // The library's error is left out, because it may quote the password.
  }
  throw invalidOption('Option url must be a URL such as redis://user:password@host:6379/0.')
}

export function sourceOfClient(client: unknown): Source {
  const isObject = typeof client === 'object' && client !== null
  const source = isObject && (fromIoredis(client) ?? fromNodeRedis(client))
  if (source) return source
  // Only the class is shown, because the value may contain a password.
  const name = client === null ? 'null' : (client as object).constructor?.name || 'Object'
  throw invalidOption(
    'Option client must be a client, cluster, pool or Sentinel client of node-redis 4 or later, ' +
      `or a Redis or Cluster of ioredis or iovalkey; got ${name}.${ADVICE[name] ?? ''}`,
  )
}

/** The client's `keyPrefix` as text. Throws if the layer's keys cannot start with it. */
export function keyPrefixOf({ keyPrefix }: Source): string {
  if (!keyPrefix) return ''
  if (typeof keyPrefix !== 'string' && !isUtf8(keyPrefix))
    throw invalidOption("The client's keyPrefix must be text, or a Buffer of UTF-8.")
  const text = keyPrefix.toString()
  if (/^[^{]*\{\}/.test(text)) {
    throw invalidOption(
      "The client's keyPrefix must not have an empty hash tag, {}, " +
        'which would put a value and its lock in different hash slots.',
    )
  }
  return text
}
