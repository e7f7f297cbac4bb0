/** What a single server, Sentinel and a cluster have in common. */
import { within } from '../../common/timers.js'
import type { Dial } from '../clients/source.js'
import type { Caller } from './caller.js'
import type { Connection } from './connection.js'

/** Only the few commands that must go out however late it is, or however busy the server, have no caller. */
export type Send = (args: string[], caller?: Caller) => Promise<unknown>

/** Does the work of a command for several keys, with commands for one key each. */
export type InSteps = (send: Send, args: string[]) => Promise<unknown>

/** A server that hears every write, on which to subscribe. */
export interface Feed {
  readonly dial: Dial
  /** Resolves to true if the server may have stopped hearing the writes. Rejects if that is unknown. */
  hasMoved(): Promise<boolean>
}

export interface Topology {
  /** True for a Redis Cluster, where all the keys of a command must be in one hash slot. */
  readonly isCluster: boolean
  /**
   * Sends a command to the primary that has the key, at most once. It follows MOVED and ASK, and turns to
   * `inSteps` while the key's slot is being moved.
   */
  send(key: string, args: string[], caller?: Caller, inSteps?: InSteps): Promise<unknown>
  /** Resolves to a `Send` for each primary, and with `importing` for each that awaits its first slot too. */
  servers(importing?: boolean): Promise<Send[]>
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

/** Rejects only if the connection fails. A server that does not tell its role counts as a primary. */
export async function isReplica(connection: Connection): Promise<boolean> {
  const ask = (command: string): Promise<unknown> =>
    connection.send([command]).catch((error: unknown) => {
      if (!connection.isOpen) throw error
    })
  // HELLO gives the role, and unlike ROLE and INFO it needs no permission. A proxy may refuse it.
  const hello = await ask('HELLO')
  if (hello) return fieldOf(hello, 'role') === 'replica'
  return ((await ask('ROLE')) as unknown[] | undefined)?.[0] === 'slave'
}

/** Reads a map reply, which is a flat array in RESP2 and an object in RESP3. */
export function fieldOf(reply: unknown, name: string): unknown {
  if (!Array.isArray(reply)) return (reply as Record<string, unknown> | undefined)?.[name]
  const index = reply.findIndex((item, i) => i % 2 === 0 && item === name)
  return index < 0 ? undefined : reply[index + 1]
}
