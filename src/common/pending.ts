/**
 * The one limit on the work that this process has pending, over all its links, caches, layers and
 * adapters. Whatever keeps memory while it waits is charged here.
 *
 * A call is refused only before it has had any effect. Once it is admitted its steps are charged, but not
 * refused, or a flood would fill the limit and then fail the calls that it had admitted. The exception is a
 * step that brings data of a size which was unknown at the start, such as a loader's result.
 */
import { CacheError } from './errors.js'
import { heapLimit } from './heap.js'
import { MAX_PENDING_BYTES, MAX_PENDING_CALLS } from './limits.js'
import { microtask } from './timers.js'

/** Estimates of the heap that these keep while they are pending, beside their keys and values. */
export const Cost = {
  /** A request, with its promise and the async function that awaits it. */
  request: 1024,
  /** A call of several steps, without its requests. */
  steps: 2048,
  /** A call that runs a loader, or waits for one. */
  load: 6144,
  /** One key or value in a list. */
  item: 48,
} as const

/** How far past the limit the data of admitted calls may go. */
const OVERDRAFT = 1.5
/** The most objects that `weigh` looks into. */
const MAX_WEIGHED = 256
/** It looks at this many of an object's items or fields, evenly spaced, and takes the rest to be like them. */
const MAX_PARTS = 64

interface Pending {
  /** The calls that await an owner's answer. */
  requests: number
  /** The bytes of the requests that wait to be sent. */
  unsent: number
  /** The bytes that all other pending work keeps. */
  charged: number
}

// The ESM and CJS builds, and other releases, share these counts. So a field's meaning never changes.
const SHARED = Symbol.for('hivecache.pending')
let counts: Pending | undefined

/** They are made at their first use, because an import must leave the globals alone. */
export const pending = (): Pending =>
  (counts ??= (globalThis as { [SHARED]?: Pending })[SHARED] ??=
    { requests: 0, unsent: 0, charged: 0 })

/** The bytes that pending work may take. */
export const HEAP_SHARE = 2 * Math.floor(heapLimit() / 8)

const heapBytes = (): number =>
  pending().requests * Cost.request + pending().unsent + pending().charged

const isWithin = (times: number): boolean =>
  pending().requests < times * MAX_PENDING_CALLS &&
  pending().unsent < times * MAX_PENDING_BYTES &&
  heapBytes() < times * HEAP_SHARE

export const hasRoom = (): boolean => isWithin(1)

/** Throws unless a new call may start. */
export function checkRoom(): void {
  if (!hasRoom()) throw overloaded()
}

/** Whether a call that was admitted may take on more data. */
export const mayGrow = (): boolean => isWithin(OVERDRAFT)

let refusal: CacheError | undefined

/**
 * The calls that one synchronous run of code has refused share an error. Their promises live until that run
 * ends, and a stack trace for each would fill the heap that the limit is there to protect.
 */
export function overloaded(): CacheError {
  if (refusal) return refusal
  microtask(() => (refusal = undefined))
  const message =
    `This process has too many cache calls pending: they hold about ${heapBytes()} bytes, and ` +
    `${pending().requests} await an owner. Await some before starting more.`
  return (refusal = new CacheError('ERR_CACHE_OVERLOADED', message, { outcome: 'not-sent' }))
}

/** Memory that is counted until `release`. It counts as half the limit at most, to leave others room. */
export class Charge {
  #bytes = 0

  constructor(bytes: number) {
    this.add(bytes)
  }

  add(bytes: number): void {
    const more = Math.min(bytes, HEAP_SHARE / 2 - this.#bytes)
    this.#bytes += more
    pending().charged += more
  }

  release(): void {
    pending().charged -= this.#bytes
    this.#bytes = 0
  }
}

/** Runs `work`, and charges for it until it settles. */
export async function charged<T>(bytes: number, work: (charge: Charge) => Promise<T>): Promise<T> {
  const charge = new Charge(bytes)
  try {
    return await work(charge)
  } finally {
    charge.release()
  }
}

let lastTurn = Promise.resolve()

/**
 * Resolves one microtask after the previous caller's promise. Users' functions that produce values start
 * this way. Otherwise a thousand loaders that start together would all return before the first result was
 * charged.
 */
export const staggered = (): Promise<void> => (lastTurn = lastTurn.then())

/** Roughly the memory that a value keeps alive. It calls no getter, and looks only at a sample. */
export function weigh(value: unknown): number {
  if (typeof value !== 'object' || value === null) return weighAlone(value)
  let bytes = weighAlone(value)
  /** For each object, the count of objects that it stands for. */
  const objects = new Map<object, number>([[value, 1]])
  for (const [object, times] of objects) {
    if (ArrayBuffer.isView(object)) continue
    const names = Array.isArray(object) ? undefined : Object.keys(object)
    const { length } = names ?? (object as unknown[])
    const step = Math.ceil(length / MAX_PARTS)
    for (let i = 0; i < length; i += step) {
      const part: unknown = Object.getOwnPropertyDescriptor(object, names ? names[i] : i)?.value
      bytes += times * step * weighAlone(part)
      if (objects.size < MAX_WEIGHED && isPlain(part) && !objects.has(part))
        objects.set(part, times * step)
    }
  }
  return bytes
}

function weighAlone(value: unknown): number {
  if (typeof value === 'string') return Cost.item + value.length
  if (typeof value !== 'object') return 8
  return 2 * Cost.item + (ArrayBuffer.isView(value) ? value.byteLength : 0)
}

/** An instance of a class inside a value is often shared, like a connection, so it is not looked into. */
const isPlain = (value: unknown): value is object =>
  typeof value === 'object' &&
  value !== null &&
  (Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype)
