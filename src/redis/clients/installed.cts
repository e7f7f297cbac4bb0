// This file is CommonJS in both builds, so that a library is loaded only when a URL needs one. Each
// `require` has a literal name and is in a `try`: a bundler then includes the libraries that are
// installed, and passes over the others.
import { afterFailedRequire } from '../../common/optional-package.cjs'

/** Returns the library's exports, or undefined if it is not installed. */
export function load(name: 'redis' | 'ioredis' | 'iovalkey'): unknown {
  try {
    if (name === 'redis') return require('redis')
    if (name === 'ioredis') return require('ioredis')
    return require('iovalkey')
  } catch (error) {
    return afterFailedRequire(name, error)
  }
}
