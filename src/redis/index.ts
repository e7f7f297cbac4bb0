/** A Redis or Valkey layer for `LayeredCache`. It needs node-redis, the package `redis`. */
import {
  ANYTHING,
  checkOptions,
  invalidOption,
  isName,
  rule,
  type Schema,
  WAIT,
} from '../common/validate.js'
import { DRIVER_FACTORY, type DriverFactory } from '../layers/drivers/driver.js'
import { LAYER_SCHEMA, type LayerOptions } from '../layers/options.js'
import { type Serializer, SERIALIZER } from '../protocol/values/codec.js'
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

const SCHEMA: Schema<RedisLayerOptions> = {
  ...LAYER_SCHEMA,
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
  checkOptions<RedisLayerOptions>(options, SCHEMA)
  const { url, client, prefix = 'hivecache', serializer, lockTimeout = 5000, ...layer } = options
  if ((url === undefined) === (client === undefined))
    throw invalidOption('redisLayer takes either url or client.')
  const connect = client === undefined ? ownConnector(url) : usersConnector(client)
  const factory: DriverFactory = {
    options: layer,
    open: () => new RedisDriver(connect(), { prefix, serializer, lockTimeout }),
  }
  return Object.defineProperty({ prefix }, DRIVER_FACTORY, { value: factory })
}
