/**
 * The only module through which layers, adapters, compat and the CLI reach a client. They need more
 * than the public API (holds, encoded values, the owner's overview), and those parts should stay free
 * to change. If a change here could break another release's adapters, raise `CLIENT_VERSION` in
 * client-of.ts.
 */
export {
  checkBatchBytes,
  deleteMany,
  getMany,
  pagesOf,
  ranges,
  type Writes,
} from './methods/batches.js'
export { Cache } from './cache.js'
export { sizeOf } from './methods/call-options.js'
export { clientOf } from './client-of.js'
export { type Client } from './client.js'
export { dialSocket } from './link/dialers.js'
export { DirectChannel } from './channel/direct-channel.js'
export { copyIfPlain } from './fetch/arguments.js'
export { entriesOf, keysOf, list, newCursor, pages } from './methods/listings.js'
export { ASK } from './near/near-reads.js'
export { checkCacheOptions, type CacheOptions } from './options.js'
export { type Status } from './methods/status-fields.js'
export { set } from './methods/writes.js'
