import {
  isKeyed,
  type Operation,
  OPERATION_NAMES,
  OPERATIONS,
  type Row,
} from '../protocol/operations.js'
import { HANDLERS } from './handlers.js'
import type { Session } from './session.js'

/** A row of the operation table with its handler, the types erased. */
export interface Route {
  readonly name: Operation
  readonly guards: ReadonlyArray<(value: unknown) => boolean>
  readonly usesNamespace: boolean
  readonly writes: boolean
  readonly keyed: boolean
  readonly handler: (session: Session, ...args: unknown[]) => unknown
}

/** By the operation's place in the table. */
export const ROUTES: readonly Route[] = OPERATION_NAMES.map((name) => {
  const { guards, effect } = OPERATIONS[name] as Row
  const handler = HANDLERS[name] as Route['handler']
  const writes = effect.startsWith('write') && name !== 'declare' && name !== 'configure'
  return {
    name,
    guards,
    usesNamespace: effect !== 'owner',
    writes,
    keyed: isKeyed(effect),
    handler,
  }
})

export function dispatch(route: Route, session: Session, args: unknown[]): unknown {
  if (route.usesNamespace) session.enter()
  if (route.writes && !session.namespace.wasWritten) session.namespace.firstWrite()
  return route.handler(session, ...args)
}
