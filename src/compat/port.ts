import type { Key } from '../common/keys.js'
import type { DirectSession } from '../protocol/direct.js'
import type { Page, ScanParams } from '../protocol/messages.js'
import type { ArgsOf, Operation, ResultOf } from '../protocol/operations.js'
import type { Stored } from '../protocol/entry.js'
import { ASK, type Client, getMany, list, newCursor } from '../worker/internal.js'
import { asResult, fromStored } from './dialect.js'

export type MaybePromise<T> = T | Promise<T>

/** How the commands reach a store. In the primary, results are synchronous unless the work is long. */
export interface Port {
  readonly local: boolean
  run<Op extends Operation>(op: Op, ...args: ArgsOf<Op>): MaybePromise<ResultOf<Op>>
  checkKey(key: Key): Key
  has(key: Key): MaybePromise<boolean>
  /** `get`, `peekNear` and `getMany` return decoded values, whereas `run` returns them as stored. */
  get(key: Key): unknown
  /** Returns `ASK` unless a near read shows that the key is fresh or absent. */
  peekNear(key: Key): unknown
  getMany(keys: Key[]): MaybePromise<unknown[]>
  list<T>(params: ScanParams, itemsOf: (page: Page) => T[]): MaybePromise<T[]>
}

export function then<T, R>(
  result: MaybePromise<T>,
  next: (result: T) => MaybePromise<R>,
): MaybePromise<R> {
  return result instanceof Promise ? result.then(next) : next(result)
}

export function localPort(session: Pick<DirectSession, 'run'>): Port {
  const values = (found: Array<Stored | undefined>): unknown[] =>
    found.map((stored) => fromStored(stored, true))
  return {
    local: true,
    checkKey: (key) => key,
    run: (op, ...args) => session.run(op, args),
    has: (key) => session.run('has', [key, undefined]),
    peekNear: () => ASK,
    get: (key) => fromStored(session.run('get', [key, undefined]) as Stored | undefined, true),
    getMany: (keys) => then(session.run('getMany', [keys, undefined]), values),
    list<T>(params: ScanParams, itemsOf: (page: Page) => T[]): T[] {
      const cursor = newCursor()
      const items: T[] = []
      for (let opening: ScanParams | undefined = params; ; opening = undefined) {
        const page = session.run('scan', [cursor, opening]) as Page
        items.push(...itemsOf(page))
        if (page.done) return items
      }
    },
  }
}

/** The port of a process that is not the owner. `client` must have `failsafe: 'reject'`. */
export function remotePort(client: Client): Port {
  return {
    local: false,
    checkKey: (key) => client.key(key),
    run: (op, ...args) => client.callOrThrow(op, args),
    has: (key) => client.has(key, undefined) as Promise<boolean>,
    peekNear(key) {
      const value = client.near ? client.near.peek(client, key) : ASK
      return value === ASK ? ASK : client.channel.resolve(asResult(value, false))
    },
    get: async (key) => asResult(await client.get(key, undefined), false),
    getMany: async (keys) =>
      (await getMany(client, keys, undefined))!.map((value) => asResult(value, false)),
    list: (params, itemsOf) => list(client, params, itemsOf) as Promise<never>,
  }
}
