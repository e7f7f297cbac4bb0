/** Next's `cacheHandlers`: the results of `"use cache"` functions. */
import { buffer } from 'node:stream/consumers'
import { digest } from '../common/digest.js'
import type { Durations, FunctionResult } from './contract.js'
import { markOf } from './marks.js'
import { shared } from './shared.js'
import { warnOfFailure } from './warnings.js'

interface Entry extends Omit<FunctionResult, 'value' | 'timestamp'> {
  readonly bytes: Uint8Array
  readonly began: number
}

/** Next's clock belongs to one process, and drifts from the machine's. The result errs towards the past. */
function onMachineClock(timestamp: number): number {
  const now = Date.now()
  return Math.floor(now - (performance.timeOrigin + performance.now() - timestamp))
}

const onNextClock = (time: number): number =>
  performance.timeOrigin + performance.now() - (Date.now() - time)

/** Next's key holds the function's arguments, so it may be of any length. */
const keyOf = (key: string): string => `function:${shared().build?.id ?? ''}:${digest(key, 64)}`

const streamOf = (bytes: Uint8Array): ReadableStream<Uint8Array> =>
  new ReadableStream({
    start(controller): void {
      controller.enqueue(bytes)
      controller.close()
    },
  })

async function store(key: string, pending: Promise<FunctionResult>): Promise<void> {
  let entry: Entry
  try {
    const { value, timestamp, ...rest } = await pending
    entry = { ...rest, bytes: await buffer(value), began: onMachineClock(timestamp) }
  } catch {
    // The function has failed, and Next reports that to its caller.
    return
  }
  const { entries } = shared()
  const ttl = Math.ceil(Math.min(entry.expire * 1000, Number.MAX_SAFE_INTEGER))
  const write = ttl > 0 ? entries.set(keyOf(key), entry, { ttl }) : entries.delete(keyOf(key))
  await write.catch(warnOfFailure)
}

/** The sets of this process that are under way. Next expects a `get` of the key to wait for them. */
const storing = new Map<string, Promise<void>>()

export const functionHandler = {
  async get(key: string, softTags: string[] = []): Promise<FunctionResult | undefined> {
    try {
      await storing.get(key)
      const { entries, revalidations } = shared()
      const entry = (await entries.get(keyOf(key))) as Entry | undefined
      if (!entry) return undefined
      const { bytes, began, ...rest } = entry
      const freshness = await revalidations.freshness(began, [...rest.tags, ...softTags])
      if (freshness === 'expired') return undefined
      const revalidate = freshness === 'stale' ? -1 : rest.revalidate
      return { ...rest, revalidate, timestamp: onNextClock(began), value: streamOf(bytes) }
    } catch (error) {
      return warnOfFailure(error)
    }
  },

  set(key: string, pending: Promise<FunctionResult>): Promise<void> {
    const done: Promise<void> = store(key, pending).finally(() => {
      if (storing.get(key) === done) storing.delete(key)
    })
    storing.set(key, done)
    return done
  },

  /** There is no copy of the tags to refresh: each `get` reads the shared records. */
  async refreshTags(): Promise<void> {},

  /** `Infinity` tells Next that `get` checks the soft tags. */
  async getExpiration(): Promise<number> {
    return Infinity
  },

  async updateTags(tags: string[], durations?: Durations): Promise<void> {
    await shared().revalidations.record(tags, markOf(durations, Date.now()))
  },
}
