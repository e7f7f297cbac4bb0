/** Preloaded into a sample that has the default timeouts, so that a stall of the machine cannot fail it. */
import { Link } from '../../dist/esm/worker/link/link.js'

const { send } = Link.prototype
Link.prototype.send = function (request) {
  const { caller } = request
  if (caller && caller.options.connectTimeout === undefined) caller.timeout = 20_000
  send.call(this, request)
}
