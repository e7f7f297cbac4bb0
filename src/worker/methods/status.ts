/** The `status` option: lru-cache's account of what a call did. */
import type { Key } from '../../common/keys.js'
import type { EntryDetail, ReadKind, ReadParams, WriteReport } from '../../protocol/messages.js'
import type { Client } from '../client.js'
import type { Status } from './status-fields.js'

export function noteTimes(status: Status, entry: EntryDetail | undefined): void {
  if (!entry?.ttl) return
  status.ttl = entry.ttl
  status.now = performance.now()
  status.start = status.now - entry.age
  status.remainingTTL = entry.ttl - entry.age
}

export function readWithStatus(
  client: Client,
  kind: ReadKind,
  key: Key,
  params: ReadParams | undefined,
  status: Status,
): Promise<unknown> {
  Object.assign(status, { op: kind, key })
  return client.call('readAndReport', [key, kind, params], ({ state, result, entry, loading }) => {
    if (kind !== 'peek') noteTimes(status, entry)
    if (typeof result === 'boolean') {
      status.has = state
      return result
    }
    const value = client.codec.decode(result)
    if (value !== undefined) status.value = value
    if (kind === 'peek') {
      status.peek = value === undefined ? state : 'hit'
      return value
    }
    status.get = !loading ? state : state === 'stale' ? 'stale-fetching' : 'fetching'
    if (state === 'stale' && value !== undefined) status.returnedStale = true
    return value
  })
}

/** Fills in `status` from the owner's report of a write, and returns whether the value was stored. */
export function noteWrite(client: Client, status: Status, report: WriteReport): boolean {
  const { outcome, old, entry, total } = report
  status.set = outcome ?? 'miss'
  if (outcome === 'miss') status.maxEntrySizeExceeded = true
  if (outcome === 'replace' && old !== undefined) status.oldValue = client.codec.decode(old)
  if (entry?.size !== undefined) {
    status.entrySize = entry.size
    status.totalCalculatedSize = total
  }
  noteTimes(status, entry)
  return status.set !== 'miss'
}
