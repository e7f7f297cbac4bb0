// CommonJS in both builds, so that both can load koffi at once, and only when it is needed.
import type * as Module from 'node:module'

/** Not a literal in the call: a bundler would follow that, and fail on koffi's native files. */
const PACKAGE = 'koffi'

export function loadKoffi(): unknown {
  return (require('node:module') as typeof Module).createRequire(__filename)(PACKAGE)
}
