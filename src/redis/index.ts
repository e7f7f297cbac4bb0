/** A Redis or Valkey layer for `LayeredCache`. It needs node-redis, the package `redis`. */
import { PROVIDER, type Provider } from '../layers/driver.js'
import { LAYER_RULES, type LayerOptions } from '../layers/options.js'
import type { Serializer } from '../protocol/codec.js'
import {
  ANYTHING,
  checkOptions,
  invalidOption,
  isName,
  rule,
  type Rules,
  WAIT,
} from '../protocol/rules.js'
import { SERIALIZER } from '../worker/options.js'
import { ownConnector, usersConnector } from './connectors.js'
import { RedisDriver } from './driver.js'

export interface RedisLayerOptions<V = unknown> extends LayerOptions<V> {
  /** `redis://` or `rediss://`, with any user, password and database. */
  url?: string
  /** Or a node-redis client or cluster of your own, which you connect and close. */
  client?: object
  /** Starts every key and the channel. Default: `'hivecache'`. */
  prefix?: string
  serializer?: Serializer
  /** Milliseconds after which the lock of a process that died in a compute runs out. Default: 5000. */
  lockTimeout?: number
}

/** Give it to a `LayeredCache`, which connects when it is made and disconnects when it is closed. */
export interface RedisLayer {
  readonly prefix: string
}

const RULES: Rules<RedisLayerOptions> = {
  ...LAYER_RULES,
  // These are checked apart, since an error shows the value and they may hold a password.
  url: ANYTHING,
  client: ANYTHING,
  prefix: rule(
    'a string without braces',
    (prefix) => isName(prefix) && !/[{}\p{Cs}]/u.test(prefix),
  ),
  serializer: SERIALIZER,
  lockTimeout: WAIT,
}

export function redisLayer<V = unknown>(options: RedisLayerOptions<V>): RedisLayer {
  if (typeof options !== 'object' || options === null || 'sendCommand' in options) {
    throw invalidOption('redisLayer takes { url } or { client }.')
  }
  checkOptions<RedisLayerOptions>(options, RULES)
  const { url, client, prefix = 'hivecache', serializer, lockTimeout = 5000, ...layer } = options
  if ((url === undefined) === (client === undefined))
    throw invalidOption('redisLayer takes either url or client.')
  const connect = client === undefined ? ownConnector(url) : usersConnector(client)
  const provider: Provider = {
    options: layer,
    open: () => new RedisDriver(connect(), { prefix, serializer, lockTimeout }),
  }
  return Object.defineProperty({ prefix }, PROVIDER, { value: provider })
}
