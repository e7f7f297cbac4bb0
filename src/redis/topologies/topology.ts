/** What a single server, Sentinel and a cluster have in common. */
import { within } from '../../common/timers.js'
import type { Dial } from '../clients/source.js'

export type Send = (args: string[]) => Promise<unknown>

/** A server that hears every write, on which to subscribe. */
export interface Feed {
  readonly dial: Dial
  /** Resolves to true if the server may have stopped hearing the writes. Rejects if that is unknown. */
  hasMoved(): Promise<boolean>
}

export interface Topology {
  /** True for a Redis Cluster, where all the keys of a command must be in one hash slot. */
  readonly isCluster: boolean
  /** Sends a command to the primary that has the key, at most once. It follows MOVED and ASK. */
  send(key: string, args: string[]): Promise<unknown>
  /** Resolves to a `Send` for each server that stores keys. */
  servers(): Promise<Send[]>
  /**
   * Makes later commands go over a fresh connection to the server that has the key, as is needed after
   * a reply such as READONLY. Commands that were already sent still get their replies.
   */
  reconnect(key: string): void
  feed(): Promise<Feed>
  close(): void
}

/** How often a topology that is in use is checked for a failover. */
export const CHECK_MS = 2000
const ANSWER_MS = 2000

/** Rejects if a question about the topology takes so long that another server should be asked. */
export async function promptly<T>(question: Promise<T>): Promise<T> {
  const boxed = question.then((answer) => ({ answer }))
  const result = await within(ANSWER_MS, boxed, { keepAlive: false })
  if (!result) throw new Error(`No answer in ${ANSWER_MS} ms.`)
  return result.answer
}

/** Reads a map reply, which is a flat array in RESP2 and an object in RESP3. */
export function fieldOf(reply: unknown, name: string): unknown {
  if (!Array.isArray(reply)) return (reply as Record<string, unknown> | undefined)?.[name]
  const index = reply.findIndex((item, i) => i % 2 === 0 && item === name)
  return index < 0 ? undefined : reply[index + 1]
}
