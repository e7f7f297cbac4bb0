/** The parts of Next's two cache interfaces that the handlers use. Next's own types differ by release. */

/** `expire` is in seconds. */
export interface Durations {
  expire?: number
}

export interface HandlerContext {
  dev?: boolean
  serverDistDir?: string
  flushToDisk?: boolean
  maxMemoryCacheSize?: number
  _requestHeaders?: Record<string, unknown>
}

export interface ReadContext {
  kind: string
  tags?: string[]
  softTags?: string[]
  revalidate?: number | false
}

export interface CacheControl {
  revalidate: number | false
  expire?: number
}

export interface WriteContext {
  tags?: string[]
  cacheControl?: CacheControl
}

export interface Value {
  kind: string
  headers?: Record<string, unknown>
  revalidate?: number
}

export interface Found {
  /** Null stands for a page that was not found. */
  value: Value | null
  lastModified: number
  cacheControl?: CacheControl
}

/** A result of a `"use cache"` function. `timestamp` is its start on Next's clock; lifetimes are in seconds. */
export interface FunctionResult {
  value: ReadableStream<Uint8Array>
  tags: string[]
  timestamp: number
  stale: number
  revalidate: number
  expire: number
}
