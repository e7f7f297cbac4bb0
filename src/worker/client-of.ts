/**
 * How layers, adapters and the CLI get from a cache to its client. They may come from another copy of
 * the package, such as its other build (ESM or CommonJS), so they find the client under a registered
 * symbol. The client carries a version, because it is not a stable interface: code of one release
 * must never call into the client of another.
 */
import { CacheError } from '../common/errors.js'
import type { Client } from './client.js'

/** Raise this whenever `Client` changes in a way that layers, adapters or the CLI could notice. */
const CLIENT_VERSION = 3

const CLIENT = Symbol.for('hivecache.versionedClient')
/** Release 0.1.0 keeps its client under this symbol, and looks for no version. */
const UNVERSIONED_CLIENT = Symbol.for('hivecache.client')

interface Exposed {
  [CLIENT]?: { version: number; client: Client }
}

export function exposeClient(cache: object, client: Client): void {
  Object.defineProperty(cache, CLIENT, { value: { version: CLIENT_VERSION, client } })
}

/** Makes the adapters and layers of release 0.1.0 refuse the caches that have this prototype. */
export function refuseOlderCallers(prototype: object): void {
  Object.defineProperty(prototype, UNVERSIONED_CLIENT, { get: refuse })
}

/**
 * Returns a cache's client, or undefined for any other object. Throws for a cache of another release.
 */
export function clientOf(cache: object): Client {
  const exposed = (cache as Exposed)[CLIENT]
  if (exposed ? exposed.version !== CLIENT_VERSION : UNVERSIONED_CLIENT in cache) refuse()
  return exposed?.client as Client
}

function refuse(): never {
  throw new CacheError(
    'ERR_CACHE_PROTOCOL',
    'This cache and the adapter or layer that was given it are from two releases of hivecache. ' +
      'Import both from the same one: `npm ls hivecache` shows what is installed.',
  )
}
