export type { Serializer } from './protocol/codec.js'
export { CacheError, type CacheErrorCode } from './protocol/errors.js'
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
} from './worker/call-options.js'
export type { ClientStats } from './worker/client.js'
export type { FailureMessage, OperationMessage } from './worker/diagnostics.js'
export type { DumpEntry } from './worker/dumps.js'
export type { CacheEvents } from './worker/emitter.js'
export type { MemoizeOptions } from './worker/fetch/memoize.js'
export type { FetchOptions, LoadBehaviour, Loader, LoaderDetails } from './worker/fetch/options.js'
export type { NearOptions } from './worker/near/budget.js'
export type { CacheOptions, DisposeReason, Failsafe, Mode } from './worker/options.js'
export type { Status } from './worker/status.js'
