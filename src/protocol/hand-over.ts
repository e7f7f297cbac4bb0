/**
 * What a daemon and its successor say to each other. They may be of different releases, so these
 * messages only grow, like the rest of the protocol. docs/architecture.md gives the steps.
 *
 *   successor                      daemon
 *   hello, with `takeOver`   ->
 *                            <-    refused, or begin
 *                            <-    rows, and at times sync, while it still serves
 *   sync, in reply           ->
 *                            <-    once frozen: drop, rows, order, namespace, and end
 *   ready                    ->
 *                            <-    commit
 *
 * Unless both have the feature `live-copy`, the daemon freezes at once, and sends each namespace followed
 * by its entries. Until `commit`, either side gives up by closing the connection, and the daemon goes on serving.
 */
import type { Key } from '../common/keys.js'
import type { ClockReading } from './memory/offer.js'
import type { StampedSettings } from './settings.js'
import type { Encoded } from './entry.js'

/** Why a successor was started. An `upgrade` is a client's own doing, and only ever goes to a newer release. */
export type TakeOver = 'restart' | 'upgrade'

/** A page of entries, from the oldest end of the store's ring, with one array for each field. */
export interface EntryColumns {
  keys: Key[]
  values: Encoded[]
  sizes: number[]
  /** 0 for an entry that never expires. */
  ttls: number[]
  /** When each TTL began, on the daemon's clock. */
  starts: number[]
  tags: Array<readonly string[] | undefined>
}

export interface NamespaceState {
  name: string
  settings: StampedSettings
  counts: Record<string, number>
  operations: number
}

export type HandOverMessage =
  /** `isRedundant` says that nothing is wrong: another successor is, or has been, at work. */
  | [type: 'refused', reason: string, isRedundant: boolean]
  | [type: 'begin', clock: ClockReading]
  | [type: 'namespace', state: NamespaceState]
  /** The entries belong to the last namespace. */
  | [type: 'entries', page: EntryColumns]
  /** See primary/hand-over/rows.ts. The frame has the rows' length in their place, and they follow it. */
  | [type: 'rows', namespace: string, rows: Buffer]
  /** The namespace's rows so far no longer count. */
  | [type: 'drop', namespace: string]
  /** These are the namespace's newest entries, newest first. */
  | [type: 'order', namespace: string, keys: Key[]]
  /** The successor sends this back when it has handled all that came before. */
  | [type: 'sync']
  | [type: 'end']
  /** The successor has everything, and listens on this claim. */
  | [type: 'ready', claimFile: string]
  | [type: 'commit']

/** Compares two versions as semver does. The text after a `+` does not count. */
export function isOlder(release: string, than: string): boolean {
  const [a, b] = [release, than].map((version) => version.split('+')[0].split(/-(.*)/))
  const compare = (x: string, y: string): number => x.localeCompare(y, 'en', { numeric: true })
  if (a[0] !== b[0]) return compare(a[0], b[0]) < 0
  // A pre-release comes before its release.
  return a[1] !== undefined && (b[1] === undefined || compare(a[1], b[1]) < 0)
}
