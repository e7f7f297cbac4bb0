// This file is CommonJS in both builds, because an import cannot be optional. The `require` has a literal
// name and is in a `try`: a bundler then includes the package if it is installed, and passes over it if not.
import { afterFailedRequire } from '../common/optional-package.cjs'

/** Returns the exports of express-session, or undefined if it is not installed. */
export function loadExpressSession(): unknown {
  try {
    return require('express-session')
  } catch (error) {
    return afterFailedRequire('express-session', error)
  }
}
