/**
 * What goes over a link. Every frame is, with integers little-endian:
 *
 *   u32 length of the rest | u8 type | u32 id | u32 handle | one item
 *
 * A reply has its request's id; a request with id 0 wants none. The handle names a namespace that
 * the client has opened. An item is a tag byte and what the tag calls for: see `Tag`.
 *
 * The layout, the tags and the two greeting frames never change, so that any two versions can tell
 * each other that they differ. The rest only grows, because a daemon outlives deploys: a code is never
 * reused, and what is new is sent only to a side whose greeting lists the feature.
 */
import type { TakeOver } from '../hand-over.js'
import type { MemoryOffer } from '../memory/offer.js'

export const PROTOCOL_VERSION = 1

/**
 * The optional features that a greeting can list.
 *
 * - `shared-memory`: `Welcome.memory`, `Hello.memoryFd`, the frame `readPath` and the operation
 *   `reportReads`.
 * - `hand-over`: `Hello.takeOver`, `Hello.relayed`, the frames `handOver` and `moved`, and the operation
 *   `resumeScan`.
 * - `policy`: the setting of that name.
 * - `live-copy`: in a successor's hello, the hand-over messages `rows`, `drop`, `order` and `sync`.
 */
export const FEATURES = ['shared-memory', 'hand-over', 'policy', 'live-copy'] as const

export function hasFeature(
  { features }: { features?: unknown },
  feature: (typeof FEATURES)[number],
): boolean {
  return Array.isArray(features) && features.includes(feature)
}

export const HEADER_BYTES = 13

/** A client waits a millisecond for each so many bytes that a `working` frame announces. */
export const WORKING_BYTES_PER_MS = 50_000

export const FrameType = {
  /** Client: a `Hello`. */
  hello: 0,
  /** Owner: a `Welcome`. */
  welcome: 1,
  /** Client: `[namespace, stamped settings]`, which binds the frame's handle to that namespace. */
  open: 2,
  /** Client: the handle is no longer used. */
  release: 3,
  result: 4,
  /** Owner: `[code, message]`. */
  error: 5,
  /** Owner: a `Notice` for the handle. */
  notice: 6,
  /**
   * Owner: long work for this client continues, so the client must not time out. The item may be the
   * size in bytes of a large frame that is being copied. A pause is announced as the size that would
   * take as long, and its end as 0, which clients of every release understand.
   */
  working: 7,
  // Type 8 is reserved. An owner of release 0.1.0 sends it, but only to a client of that release.
  /** Client: `[why it reads through the socket]`, or `[undefined]` if it has the shared memory. */
  readPath: 9,
  /** A daemon and its successor: a `HandOverMessage`. */
  handOver: 10,
  /** Owner: this connection is now relayed to a successor. The client should soon connect to that itself. */
  moved: 11,
  /**
   * Client: a request. Its type is this number plus the operation's code, and its item is the arguments.
   */
  request: 16,
} as const

export const Tag = {
  undefined: 0,
  null: 1,
  false: 2,
  true: 3,
  /** i32. */
  integer: 4,
  /** f64. */
  number: 5,
  /** u32 bytes, then Latin-1. */
  narrow: 6,
  /** u32 bytes, then UTF-16, which unlike UTF-8 keeps a lone surrogate. */
  wide: 7,
  /** u32 count, then the items. */
  array: 8,
  /** u32 count, then a name and an item for each field. */
  record: 9,
} as const

export interface Hello {
  version: number
  features?: readonly string[]
  pid?: number
  /** Asks a daemon to shut down. It works whatever the daemon's protocol version. */
  stop?: boolean
  /** Asks for the shared memory's file descriptor, in place of a welcome. */
  memoryFd?: boolean
  /** Asks a daemon for its state and its name, whatever its protocol version. `release` is the asker's. */
  takeOver?: TakeOver
  release?: string
  /** The old daemon sends this on behalf of a client that has had its welcome. */
  relayed?: boolean
}

export interface Welcome {
  version: number
  features?: readonly string[]
  /** The count of operation codes that the owner knows. Codes start at 0. Release 0.1.0 omits this. */
  operations?: number
  /** How to map the owner's memory, or why that cannot be done. */
  memory?: MemoryOffer | string
  pid: number
  /** Absent for a cluster primary. */
  name?: string
  /** A daemon's version. Release 0.1.0 omits this and `selfStarted`. */
  release?: string
  /** Whether a client started the daemon, so that nothing supervises it. */
  selfStarted?: boolean
}
