/**
 * Makes one write of the sets that start in one turn of the event loop. A write takes three round
 * trips and a message to every process, whatever its count of keys.
 */
import { nextTurn } from '../protocol/timers.js'
import type { LayerKey } from './driver.js'
import type { Call, Stack } from './stack.js'
import type { Tier } from './tier.js'
import type { Entry } from './transaction.js'
import { write } from './writes.js'

const MAX_ENTRIES = 128

interface Batch {
  readonly tiers: Tier[]
  readonly entries: Entry[]
  readonly keys: Set<LayerKey>
  readonly done: Promise<unknown>
  /** The stack's `lastWrite` for as long as no other write has come after this one. */
  readonly place: Promise<void> | undefined
}

export class Gatherer {
  readonly #stack: Stack
  #open: Batch | undefined

  constructor(stack: Stack) {
    this.#stack = stack
  }

  write(call: Call, entries: Entry[]): Promise<unknown> {
    const [entry] = entries
    const gathers =
      entries.length === 1 && entry.value !== undefined && call.writable.every(takesAll)
    if (!gathers) return write(this.#stack, call, entries)
    const open = this.#open
    const batch = open && this.#admits(open, call, entry.key) ? open : this.#begin(call)
    batch.entries.push(entry)
    batch.keys.add(entry.key)
    return batch.done
  }

  /** A set may not overtake another kind of write, or a set of the same key. */
  #admits({ tiers, keys, place }: Batch, { writable }: Call, key: LayerKey): boolean {
    if (place !== this.#stack.lastWrite || keys.has(key) || keys.size >= MAX_ENTRIES) return false
    return tiers.length === writable.length && tiers.every((tier, i) => tier === writable[i])
  }

  #begin(call: Call): Batch {
    const entries: Entry[] = []
    const complete = nextTurn().then(() => {
      if (this.#open?.entries === entries) this.#open = undefined
    })
    const done = write(this.#stack, call, entries, complete)
    const place = this.#stack.lastWrite
    return (this.#open = { tiers: call.writable, entries, keys: new Set(), done, place })
  }
}

/** One caller's entry must not be able to fail another's. */
const takesAll = ({ driver, options }: Tier): boolean => !!driver.failsAsOne && !options.validate
