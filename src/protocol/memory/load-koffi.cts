// This file is CommonJS in both builds, so that both can load koffi synchronously, and only when needed.
import type * as Module from 'node:module'

/** The name is not a literal in the call, because a bundler would follow it and fail on native files. */
const PACKAGE = 'koffi'

export function loadKoffi(): unknown {
  return (require('node:module') as typeof Module).createRequire(__filename)(PACKAGE)
}
