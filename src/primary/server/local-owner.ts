import type { DirectOwner, DirectSession } from '../../protocol/direct.js'
import { LAYOUT_VERSION } from '../../protocol/memory/layout.js'
import type { Notice } from '../../protocol/messages.js'
import {
  type ArgsOf,
  type Operation,
  OPERATIONS,
  type ResultOf,
} from '../../protocol/operations.js'
import { dispatch, ROUTES } from '../operations/dispatch.js'
import { Owner } from '../owner.js'
import { guardingStack } from './stack-guard.js'

/** An owner that also serves the caches in its own process, through plain calls and not a connection. */
export class LocalOwner extends Owner implements DirectOwner {
  openDirect(name: string, notify: (notice: Notice) => void): DirectSession {
    const session = this.open(name, { remote: false, notify, hasRoom: () => true })
    session.sendSettings()
    return {
      run<Op extends Operation>(op: Op, args: ArgsOf<Op>) {
        const route = ROUTES[OPERATIONS[op].code]
        // A read removes an entry that has expired, or that a pending deletion matches.
        const { table, deletions } = session.store
        const mayChange = route.writes || table.hasTTLs || deletions.isPending
        return (
          mayChange ? guardingStack(dispatch, route, session, args) : dispatch(route, session, args)
        ) as ResultOf<Op>
      },
      operations: ROUTES.length,
      close: () => session.close(),
      reads: {
        layout: LAYOUT_VERSION,
        memory: this.memory,
        use: (slot, hash) => session.store.table.useReported(slot, hash),
        count: (hits, misses) => session.countReads(1, hits, misses),
      },
    }
  }
}
