/**
 * A table's deletions by prefix or tag, and its purges. Each takes effect at once, though its walk may
 * take many slices. Until that ends, every lookup calls `removeIfDeleted`, so that nobody reads a
 * matching entry.
 *
 * Many deletions cost little more than one. Those by prefix and the purges share one scan, which goes
 * round the slots by number, an order that no request can disturb. Those of one tag share a walk of its
 * list. Maps find the deletions that match an entry, and the earliest of them counts it.
 */
import { STRIDE, type Work } from '../slices.js'
import { Column } from './column.js'
import { NONE } from './slots.js'
import type { Table } from './table.js'

export type Reason = 'delete' | 'expire'

/** The count of removed entries for each reason, and their total size. */
export type Tally = Record<Reason | 'size', number>

interface Deletion {
  /** Deletions are numbered in the order of their starts. */
  readonly number: number
  readonly reason: Reason
  readonly tag: string | undefined
  /** For a purge, the time by which an entry must have expired. */
  readonly now: number
  /** The count and the total size of the entries that it has removed so far. */
  count: number
  size: number
  /** For one that the scan serves, the scan's position at which it ends. */
  endsAt: number
  /** For one that the scan serves, takes it out of the lists by which it is found. */
  readonly forget: (() => void) | undefined
  /** Set once it has outlasted the request that began it. */
  resolve: (() => void) | undefined
}

interface Walk {
  /** The deletions that it serves, oldest first. The walk is over when there are none. */
  readonly deletions: Deletion[]
  /** Returns the next slot to visit, or NONE. It ends the deletions that have no slot left. */
  next(): number
  job?: void | Promise<void>
}

/** What the deletions need from their store. */
export interface DeletionContext {
  remove(slot: number, reason: Reason): void
  run(work: Work<void>): void | Promise<void>
  /** Called when `hidesEntries` may have changed. */
  publishFlags(): void
}

/** The scan's position is its count of laps times this, plus a slot. */
const LAP = 2 ** 32
const SCAN = 'scan'

export class Deletions {
  /** The count of slots that the walks have visited, less those that writes have required (see room.ts). It is 0 when no deletion is pending. */
  lead = 0

  readonly #table: Table
  readonly #context: DeletionContext
  /** The scan, and the walks of tags by their hashes. */
  readonly #walks = new Map<number | typeof SCAN, Walk>()
  /** By the prefix's length, and then by the prefix. */
  readonly #byPrefix = new Map<number, Map<string, Deletion[]>>()
  readonly #purges: Deletion[] = []
  /** For each slot, the number of the last deletion that began before its entry was written. */
  #writtenAfter: Column | undefined
  #lastNumber = 0
  #position = 0
  #isRetired = false
  /** What the deletions that outlasted their requests have removed so far, and will have in the end. */
  readonly #removed: Tally = { delete: 0, expire: 0, size: 0 }
  #inTheEnd = Promise.resolve({ ...this.#removed })

  constructor(table: Table, context: DeletionContext) {
    this.#table = table
    this.#context = context
  }

  get isPending(): boolean {
    return this.#walks.size > 0
  }

  /** Like `isPending`, but a purge does not count: readers can see for themselves what has expired. */
  get hidesEntries(): boolean {
    return this.#hasTagWalks || this.#byPrefix.size > 0
  }

  // These three return the count of entries removed.

  byTag(tag: string): number | Promise<number> {
    const { tags } = this.#table
    if (!tags) return 0
    const hash = tags.hashOf(tag)
    tags.beginWalk(hash)
    return this.#begin(this.#create('delete', undefined, tag), hash, () => {
      const slot = tags.next(hash)
      if (slot === NONE) this.#end(hash, Infinity)
      return slot
    })
  }

  byPrefix(prefix: string): number | Promise<number> {
    const prefixes = this.#byPrefix.get(prefix.length) ?? new Map<string, Deletion[]>()
    const list = prefixes.get(prefix) ?? []
    this.#byPrefix.set(prefix.length, prefixes.set(prefix, list))
    const deletion = this.#create('delete', () => {
      list.shift()
      if (list.length === 0) prefixes.delete(prefix)
      if (prefixes.size === 0) this.#byPrefix.delete(prefix.length)
    })
    list.push(deletion)
    return this.#begin(deletion, SCAN, this.#scan)
  }

  purge(): number | Promise<number> {
    const deletion = this.#create('expire', () => this.#purges.shift())
    this.#purges.push(deletion)
    return this.#begin(deletion, SCAN, this.#scan)
  }

  /** Removes the entry if a pending deletion matches it, and returns whether it did. */
  removeIfDeleted(slot: number): boolean {
    const reason = this.isPending ? this.claim(slot) : undefined
    if (reason) this.#context.remove(slot, reason)
    return reason !== undefined
  }

  /** If a pending deletion matches the entry, counts it as removed and returns the reason. */
  claim(slot: number): Reason | undefined {
    const deletion = this.#matching(slot)
    if (!deletion) return undefined
    const size = this.#table.sizeOf(slot)
    deletion.count++
    deletion.size += size
    if (deletion.resolve) add(this.#removed, deletion.reason, 1, size)
    return deletion.reason
  }

  /** Spares an entry that has just been written. */
  exempt(slot: number): void {
    if (this.isPending) (this.#writtenAfter ??= new Column()).set(slot, this.#lastNumber)
  }

  /** Moves the oldest walk on by one stride. A deletion must be pending. */
  advance(): void {
    this.#stride(this.#walks.values().next().value!)
  }

  /** Resolves, once the deletions that are pending now have ended, to what they removed from now on. */
  async outstanding(): Promise<Tally> {
    const before = { ...this.#removed }
    const after = await this.#inTheEnd
    const since = (field: keyof Tally): number => after[field] - before[field]
    return { delete: since('delete'), expire: since('expire'), size: since('size') }
  }

  /** Stops the walks, because the table has been cleared. The caller must `claim` each entry, and then `endAll`. */
  retire(): void {
    this.#isRetired = true
  }

  endAll(): void {
    for (const key of this.#walks.keys()) this.#end(key, Infinity)
  }

  get #hasTagWalks(): boolean {
    return this.#walks.size > Number(this.#walks.has(SCAN))
  }

  #create(reason: Reason, forget: Deletion['forget'], tag?: string): Deletion {
    const now = reason === 'expire' ? performance.now() : 0
    const [number, endsAt] = [++this.#lastNumber, this.#position + LAP]
    return { number, reason, tag, now, count: 0, size: 0, endsAt, forget, resolve: undefined }
  }

  #begin(
    deletion: Deletion,
    key: number | typeof SCAN,
    next: Walk['next'],
  ): number | Promise<number> {
    const walk = this.#walks.get(key) ?? { deletions: [], next }
    this.#walks.set(key, walk)
    if (walk.deletions.push(deletion) === 1) walk.job = this.#context.run(this.#follow(walk))
    if (walk.deletions.length === 0) return walk.job?.then(() => deletion.count) ?? deletion.count

    // Make clients read through the owner until the walk ends. They know nothing of the deletion, and
    // would still find the entries that the walk has not reached.
    this.#context.publishFlags()
    const ended = new Promise<void>((resolve) => (deletion.resolve = resolve))
    add(this.#removed, deletion.reason, deletion.count, deletion.size)
    this.#inTheEnd = Promise.all([this.#inTheEnd, ended]).then(([others]) =>
      add({ ...others }, deletion.reason, deletion.count, deletion.size),
    )
    // The walk's last deletions also wait for its job, which gives the memory back.
    return ended
      .then(() => (walk.deletions.length === 0 ? walk.job : undefined))
      .then(() => deletion.count)
  }

  /** Writes and other jobs advance the same walk, and may end it between two slices. */
  *#follow(walk: Walk): Work<void> {
    while (!this.#isRetired && this.#stride(walk)) yield
  }

  /** Visits some slots, and returns whether the walk goes on. */
  #stride(walk: Walk): boolean {
    for (let left = STRIDE; left > 0 && walk.deletions.length > 0; left--) {
      this.lead++
      const slot = walk.next()
      if (this.#table.isInUse(slot)) this.removeIfDeleted(slot)
    }
    return walk.deletions.length > 0
  }

  readonly #scan = (): number => {
    this.#end(SCAN, this.#position)
    if (!this.#walks.has(SCAN)) return (this.#position = NONE)
    const slot = this.#position % LAP
    this.#position += slot + 1 < this.#table.extent ? 1 : LAP - slot
    return slot
  }

  /** Ends those of a walk's deletions that end at `position` or before. */
  #end(key: number | typeof SCAN, position: number): void {
    const { deletions } = this.#walks.get(key)!
    if (deletions[0].endsAt > position) return
    while (deletions.length > 0 && deletions[0].endsAt <= position) {
      const { forget, resolve } = deletions.shift()!
      forget?.()
      resolve?.()
    }
    if (deletions.length === 0) this.#walks.delete(key)
    if (!this.isPending) [this.#writtenAfter, this.lead] = [undefined, 0]
    this.#context.publishFlags()
  }

  /** The earliest deletion that matches the entry, of those that began after it was written. */
  #matching(slot: number): Deletion | undefined {
    const table = this.#table
    const after = this.#writtenAfter?.get(slot) ?? 0
    let found: Deletion | undefined
    const lastPurge = this.#purges.at(-1)
    if (lastPurge && table.isStale(slot, lastPurge.now))
      found = this.#purges.find(({ number, now }) => number > after && table.isStale(slot, now))
    const key = this.#byPrefix.size > 0 ? table.key(slot) : undefined
    if (typeof key === 'string') {
      for (const [length, prefixes] of this.#byPrefix) {
        const others = length <= key.length ? prefixes.get(key.slice(0, length)) : undefined
        found = earlier(
          found,
          others?.find(({ number }) => number > after),
        )
      }
    }
    const tags = this.#hasTagWalks ? table.tags : undefined
    for (let i = 0, hash; (hash = tags?.hashAt(slot, i)); i++) {
      const others = this.#walks.get(hash)?.deletions
      found = earlier(
        found,
        others?.find(({ number, tag }) => number > after && tags!.has(slot, tag!)),
      )
    }
    return found
  }
}

const earlier = (a: Deletion | undefined, b: Deletion | undefined): Deletion | undefined =>
  b && (!a || b.number < a.number) ? b : a

function add(tally: Tally, reason: Reason, count: number, size: number): Tally {
  tally[reason] += count
  tally.size += size
  return tally
}
