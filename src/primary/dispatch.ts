import { type Operation, OPERATION_NAMES, OPERATIONS, type Row } from '../protocol/operations.js'
import { HANDLERS } from './handlers.js'
import type { Session } from './session.js'

/** A row of the operation table with its handler, the types erased. */
export interface Route {
  readonly name: Operation
  readonly guards: ReadonlyArray<(value: unknown) => boolean>
  readonly usesNamespace: boolean
  readonly handler: (session: Session, ...args: unknown[]) => unknown
}

/** By the operation's place in the table. */
export const ROUTES: readonly Route[] = OPERATION_NAMES.map((name) => {
  const { guards, effect } = OPERATIONS[name] as Row
  const handler = HANDLERS[name] as Route['handler']
  return { name, guards, usesNamespace: effect !== 'owner', handler }
})

export function dispatch(route: Route, session: Session, args: unknown[]): unknown {
  if (route.usesNamespace) session.enter()
  return route.handler(session, ...args)
}
