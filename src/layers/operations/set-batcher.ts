/**
 * Batches the sets that start in one turn of the event loop into one write. A write costs two requests
 * to the owner, one to Redis and a message to every process, however many keys it has.
 */
import { nextTurn } from '../../common/timers.js'
import type { CallPlan, LayerContext } from '../context.js'
import type { LayerState } from '../layer-state.js'
import type { LayerKey } from '../options.js'
import type { Committed, Entry } from './layer-operation.js'
import { confirm, write } from './writes.js'

const MAX_ENTRIES = 128

interface Batch {
  readonly layers: LayerState[]
  readonly entries: Entry[]
  readonly keys: Set<LayerKey>
  readonly done: Promise<Committed>
  /** This batch's place in the order of writes. It equals `ctx.lastWrite` until another write starts. */
  readonly place: Promise<void> | undefined
}

export class SetBatcher {
  readonly #ctx: LayerContext
  #open: Batch | undefined

  constructor(ctx: LayerContext) {
    this.#ctx = ctx
  }

  write(call: CallPlan, entries: Entry[]): Promise<unknown> {
    const [entry] = entries
    const batches =
      entries.length === 1 && entry.value !== undefined && call.writable.every(canShareWrite)
    if (!batches) return write(this.#ctx, call, entries).then(confirm)
    const open = this.#open
    const batch = open && this.#admits(open, call, entry.key) ? open : this.#begin(call)
    batch.entries.push(entry)
    batch.keys.add(entry.key)
    return batch.done.then((result) => confirm(result, entry.key))
  }

  /** Whether a set may join the batch. It must not overtake another write, or a set of the same key. */
  #admits({ layers, keys, place }: Batch, { writable }: CallPlan, key: LayerKey): boolean {
    if (place !== this.#ctx.lastWrite || keys.has(key) || keys.size >= MAX_ENTRIES) return false
    return layers.length === writable.length && layers.every((layer, i) => layer === writable[i])
  }

  #begin(call: CallPlan): Batch {
    const entries: Entry[] = []
    const complete = nextTurn().then(() => {
      if (this.#open?.entries === entries) this.#open = undefined
    })
    const done = write(this.#ctx, call, entries, complete)
    const place = this.#ctx.lastWrite
    return (this.#open = { layers: call.writable, entries, keys: new Set(), done, place })
  }
}

/** Whether a layer can take a batch, in which one caller's entry must not be able to fail another's. */
const canShareWrite = ({ driver, options }: LayerState): boolean =>
  !!driver.canBatch && !options.validate
