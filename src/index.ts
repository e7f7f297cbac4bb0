export type { ClassOptions } from './values/classes.js'
export type { Serializer } from './values/codec.js'
export { CacheError, type CacheErrorCode } from './common/errors.js'
export type { NamespaceStats } from './protocol/messages.js'
export type { Settings } from './protocol/settings.js'
export { SharedCache } from './shared-cache.js'
export { type CacheServer, serve, type ServeOptions } from './wiring/serve.js'
export type { CacheStats } from './worker/cache.js'
export type {
  CounterOptions,
  ReadOptions,
  SetOptions,
  WriteOptions,
} from './worker/methods/call-options.js'
export type { ClientStats } from './worker/client.js'
export type { FailureMessage, OperationMessage } from './worker/events/diagnostics.js'
export type { DumpEntry } from './worker/methods/dumps.js'
export type { CacheEvents } from './worker/events/emitter.js'
export type { MemoizeOptions } from './worker/fetch/memoize.js'
export type { FetchOptions, LoadBehaviour, Loader, LoaderDetails } from './worker/fetch/options.js'
export type { NearOptions } from './worker/near/budget.js'
export type { CacheOptions, DisposeReason } from './worker/options.js'
export type { Failsafe, Mode } from './worker/caller.js'
export type { Status } from './worker/methods/status-fields.js'
