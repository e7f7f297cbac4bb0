import { isWrite, type Operation, OPERATION_NAMES, OPERATIONS } from '../../protocol/operations.js'
import type { Session } from '../session.js'
import type { Store } from '../store/store.js'
import { HANDLERS } from './handlers.js'
import { PREPARATIONS } from './preparations.js'

/** A row of the operation table with its handler, the types erased. */
export interface Route {
  readonly name: Operation
  readonly guards: ReadonlyArray<(value: unknown) => boolean>
  readonly usesNamespace: boolean
  readonly writes: boolean
  readonly prepare: ((store: Store, ...args: unknown[]) => void | Promise<unknown>) | undefined
  readonly handler: (session: Session, ...args: unknown[]) => unknown
}

/** The routes, indexed by operation code. */
export const ROUTES: Route[] = []
for (const name of OPERATION_NAMES) {
  const { code, guards, effect } = OPERATIONS[name]
  const handler = HANDLERS[name] as Route['handler']
  const prepare = PREPARATIONS[name] as Route['prepare']
  const writes = isWrite(effect) && name !== 'declare' && name !== 'configure'
  ROUTES[code] = { name, guards, usesNamespace: effect !== 'owner', writes, prepare, handler }
}

export function dispatch(route: Route, session: Session, args: unknown[]): unknown {
  const { namespace } = session
  if (route.usesNamespace) session.enter()
  if (!route.writes) return route.handler(session, ...args)
  if (!namespace.wasWritten) namespace.firstWrite()
  // Readers see all that one operation changes at once. Otherwise: setMany has written a and not yet b,
  // and a client reads the new a and then the old b.
  const { seqlocks } = namespace.owner.memory
  seqlocks.begin()
  try {
    return route.handler(session, ...args)
  } finally {
    seqlocks.end()
  }
}
