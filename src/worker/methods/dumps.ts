/** `dump` and `load`, in lru-cache's format. */
import { CacheError, show } from '../../common/errors.js'
import { badArgument, isIterable } from '../../common/iterables.js'
import { MAX_BATCH, PAGE_ITEMS } from '../../common/limits.js'
import { Cost } from '../../common/pending.js'
import { nextTurn } from '../../common/timers.js'
import {
  ANYTHING,
  checkOptions,
  DURATION,
  FINITE,
  isRecord,
  type Schema,
  SIZE,
  TAGS,
} from '../../common/validate.js'
import type { EntryDetail, WriteParams } from '../../protocol/messages.js'
import { asIs, type Caller } from '../caller.js'
import type { Client } from '../client.js'
import { weighArgs } from '../link/request.js'
import { checkByReference, pagesOf, type Writes } from './batches.js'
import { writeParams } from './call-options.js'
import { list } from './listings.js'

/** An entry as `dump` and `info` give it and `load` takes it: lru-cache's format, with `tags` added. */
export interface DumpEntry<V> {
  /** The entry's value. */
  value: V
  /**
   * Milliseconds that the entry lives from {@link start}; 0 is for ever. If absent, `load` applies
   * the namespace's `ttl`.
   */
  ttl?: number
  /** When the {@link ttl} began, as a `Date.now()`. If absent, `load` starts the TTL now. */
  start?: number
  /**
   * What the entry counts towards `maxSize`. Present if the namespace has an explicit `maxSize` or
   * `maxEntrySize`.
   */
  size?: number
  /** The entry's labels for `deleteByTag`, if it has any. */
  tags?: readonly string[]
}

const ENTRY_SCHEMA: Schema<DumpEntry<unknown>> = {
  value: ANYTHING,
  ttl: DURATION,
  start: FINITE,
  size: SIZE,
  tags: TAGS,
}

function toDumpEntry(client: Caller, detail: EntryDetail): DumpEntry<unknown> {
  const entry: DumpEntry<unknown> = { value: client.codec.decode(detail.value) }
  if (detail.ttl !== undefined) entry.ttl = detail.ttl
  if (detail.ttl) entry.start = Math.floor(Date.now() - detail.age)
  if (detail.size !== undefined) entry.size = detail.size
  if (detail.tags) entry.tags = [...detail.tags]
  return entry
}

export function dump(client: Client): Promise<Array<[unknown, DumpEntry<unknown>]> | undefined> {
  return list(client, { listing: 'details', oldestFirst: true, allowStale: true }, (page) =>
    page.keys.map((key, i) => [key, toDumpEntry(client, page.details[i])]),
  )
}

/**
 * Checks and encodes the whole dump first, so that a bad entry leaves the cache as it was. A dump of
 * up to `MAX_BATCH` entries is sent at once, and so keeps its place among the caller's other calls. A
 * larger dump yields to the event loop between its pages.
 */
export function load(client: Client, dumped: unknown): Promise<void> {
  return client.trackPending(async (charge) => {
    if (!isIterable(dumped)) {
      throw badArgument(
        `Argument dump must be an array of [key, entry] pairs; got ${show(dumped)}.`,
      )
    }
    const writes: Writes = [[], [], []]
    // `age` stores the entry's start time until its page is sent, and only then becomes an age.
    // Otherwise a slow load would lengthen the entry's life.
    for (const pair of Array.isArray(dumped) ? dumped.slice() : dumped) {
      const count = writes[0].length
      if (count > MAX_BATCH && count % PAGE_ITEMS === 0) await nextTurn()
      try {
        addEntry(client, writes, pair)
        // The dump's own entry stays in memory beside the encoded one.
        charge.add(8 * Cost.item + 2 * weighArgs(writes.map((column) => column[count])))
      } catch (error) {
        const { code, message, cause } = error as CacheError
        const kind = code === 'ERR_CACHE_INVALID_OPTION' ? 'ERR_CACHE_INVALID_ARGUMENT' : code
        throw new CacheError(kind, `Entry ${count} of the dump: ${message}`, { cause })
      }
    }

    checkByReference(client, writes)
    const { channel } = client
    const send = ([keys, values, params]: Writes): Promise<number | undefined> =>
      channel.call(client, 'setMany', [keys, values, params.map(startToAge)], asIs)
    const rest = pagesOf(writes)
    const first = rest.splice(0, writes[0].length > MAX_BATCH ? 1 : Infinity)
    let [stored] = await Promise.all([
      channel.call(client, 'clear', [], () => 0),
      ...first.map(send),
    ])
    for (const page of rest) {
      if (stored === undefined) return
      if (channel.direct) await nextTurn()
      stored = await send(page)
    }
  })
}

function addEntry(client: Client, [keys, values, params]: Writes, pair: unknown): void {
  if (!Array.isArray(pair) || !isRecord(pair[1]) || pair[1].value === undefined) {
    throw badArgument(`It must be a [key, { value }] pair; got ${show(pair)}.`)
  }
  // For an entry without a TTL, lru-cache may dump a start of NaN, which JSON turns into null.
  const entry: unknown = { ...pair[1], start: pair[1].start || undefined }
  checkOptions(entry, ENTRY_SCHEMA)
  const { value, ttl, start, size, tags } = entry
  const key = client.key(pair[0])
  values.push(client.encode(key, value))
  keys.push(key)
  params.push({ ...writeParams(client, key, value, { ttl, size, tags }), age: start })
}

function startToAge(params: WriteParams | undefined): WriteParams | undefined {
  return params?.age === undefined ? params : { ...params, age: Date.now() - params.age }
}

/** As in lru-cache, `ttl` is what is left, and `start` is now. */
export function toInfo(detail: EntryDetail | undefined, client: Caller): unknown {
  if (!detail) return undefined
  const { ttl, age } = detail
  const info = toDumpEntry(client, { ...detail, ttl: undefined })
  return ttl ? { ...info, ttl: ttl - age, start: Date.now() } : info
}
