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
import type { MemoryOffer } from '../memory/offer.js'

export const PROTOCOL_VERSION = 1

/** - `shared-memory`: `Welcome.memory`, `Hello.memoryFd`, the frame `readPath` and the operation `reportReads`. */
export const FEATURES = ['shared-memory'] as const

export function hasFeature(
  { features }: { features?: unknown },
  feature: (typeof FEATURES)[number],
): boolean {
  return Array.isArray(features) && features.includes(feature)
}

/** The `Welcome.operations` of an owner that gives none. */
export const FIRST_RELEASE_OPERATIONS = 48

export const HEADER_BYTES = 13

export const FrameType = {
  /** Client: a `Hello`. */
  hello: 0,
  /** Owner: a `Welcome`. */
  welcome: 1,
  /** Client: `[namespace, stamped settings]`, to give the handle its meaning. */
  open: 2,
  /** Client: the handle is no longer used. */
  release: 3,
  result: 4,
  /** Owner: `[code, message]`. */
  error: 5,
  /** Owner: a `Notice` for the handle. */
  notice: 6,
  /** Owner: long work for this client goes on, so its silence is no timeout. It may give the bytes. */
  working: 7,
  // An owner of release 0.1.0 sends 8, but only to a client of that release.
  /** Client: `[why it reads through the socket]`, or `[undefined]` if it has the shared memory. */
  readPath: 9,
  /** Client: this plus the operation's code, with the arguments as an array. */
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
  /** Has a daemon of any version shut down. */
  stop?: boolean
  /** Asks for the shared memory's file descriptor, in place of a welcome. */
  memoryFd?: boolean
}

export interface Welcome {
  version: number
  features?: readonly string[]
  /** The count of operation codes that it knows, which start at 0. Release 0.1.0 does not say. */
  operations?: number
  /** How to map the owner's memory, or why that cannot be done. */
  memory?: MemoryOffer | string
  pid: number
  /** Absent for a cluster primary. */
  name?: string
}
