/** A Redis or Valkey layer for `LayeredCache`. It needs node-redis, ioredis or iovalkey. */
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
import { checkClasses, CLASSES, type ClassList } from '../values/classes.js'
import { type Serializer, SERIALIZER } from '../values/codec.js'
import { keyPrefixOf, sourceOfClient, sourceOfUrl } from './clients/choose.js'
import { connectorFor } from './connectors.js'
import { RedisDriver } from './driver.js'

/** Options for `redisLayer()`. Give either `url` or `client`. */
export interface RedisLayerOptions<V = unknown> extends LayerOptions<V> {
  /**
   * A `redis://` or `rediss://` URL, with any user, password and database. The layer connects with the
   * first that is installed of `redis`, `ioredis` and `iovalkey`, and does not keep the process alive.
   */
  url?: string
  /**
   * Your own client of node-redis, ioredis or iovalkey, instead of `url`: single, cluster, Sentinel or
   * pool. You connect and close it. The layer makes its own connections with that client's settings.
   */
  client?: object
  /**
   * The prefix of every Redis key and of the pub/sub channel. A client's `keyPrefix` goes in front of
   * it. Default: `'hivecache'`.
   */
  prefix?: string
  /**
   * Your classes whose instances must come back as instances, as in the option of a `SharedCache`.
   * Default: the classes of the `SharedCache` layers beside this one.
   */
  classes?: ClassList
  /** Converts values to and from text or bytes. Default: the built-in encoding, which keeps types. */
  serializer?: Serializer
  /**
   * Milliseconds after which a lock expires if its process dies during a compute. A running process
   * renews its locks. Default: 5000.
   */
  lockTimeout?: number
}

/** A layer for a `LayeredCache`, which connects when it is created and disconnects when it is closed. */
export interface RedisLayer {
  /** The prefix of every Redis key and of the pub/sub channel, including a client's `keyPrefix`. */
  readonly prefix: string
}

const SCHEMA: Schema<RedisLayerOptions> = {
  ...LAYER_SCHEMA,
  // These two are checked separately: a schema error shows the value, which may contain a password.
  url: ANYTHING,
  client: ANYTHING,
  prefix: rule(
    'a string without braces',
    (prefix) => isName(prefix) && !/[{}\p{Cs}]/u.test(prefix),
  ),
  classes: CLASSES,
  serializer: SERIALIZER,
  lockTimeout: WAIT,
}

/**
 * Describes a Redis or Valkey layer for a `LayeredCache`. Throws if an option is invalid.
 *
 * @example
 * const cache = new LayeredCache([
 *   new SharedCache({ max: 10_000 }),
 *   redisLayer({ url: 'redis://localhost:6379' }),
 * ])
 */
export function redisLayer<V = unknown>(options: RedisLayerOptions<V>): RedisLayer {
  if (typeof options !== 'object' || options === null || 'sendCommand' in options) {
    throw invalidOption('redisLayer takes { url } or { client }.')
  }
  checkOptions<RedisLayerOptions>(options, SCHEMA)
  checkClasses(options)
  const {
    url,
    client,
    prefix: ownPrefix = 'hivecache',
    classes,
    serializer,
    lockTimeout = 5000,
    ...layer
  } = options
  if ((url === undefined) === (client === undefined))
    throw invalidOption('redisLayer takes either url or client.')
  const source = client === undefined ? sourceOfUrl(url) : sourceOfClient(client)
  const prefix = keyPrefixOf(source) + ownPrefix
  const factory: DriverFactory = {
    options: layer,
    open: (beside) =>
      new RedisDriver(connectorFor(source), {
        prefix,
        classes: classes ?? beside,
        serializer,
        lockTimeout,
      }),
  }
  return Object.defineProperty({ prefix }, DRIVER_FACTORY, { value: factory })
}
