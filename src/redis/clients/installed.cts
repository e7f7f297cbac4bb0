// This file is CommonJS in both builds, so that a library is loaded only when a URL needs one. Each
// `require` has a literal name and is in a `try`: a bundler then includes the libraries that are
// installed, and passes over the others.

/** Returns the library's exports, or undefined if it is not installed. */
export function load(name: 'redis' | 'ioredis' | 'iovalkey'): unknown {
  try {
    if (name === 'redis') return require('redis')
    if (name === 'ioredis') return require('ioredis')
    return require('iovalkey')
  } catch (error) {
    return isMissing(error, name) ? undefined : loadBesideProgram(name)
  }
}

/** An ES module bundle has no `require` for the packages that it leaves out. */
function loadBesideProgram(name: string): unknown {
  const { existsSync, realpathSync } = process.getBuiltinModule('node:fs')
  const program = process.argv[1] ?? ''
  const from = existsSync(program) ? realpathSync(program) : `${process.cwd()}/`
  try {
    return process.getBuiltinModule('node:module').createRequire(from)(name)
  } catch (error) {
    if (isMissing(error, name)) return undefined
    throw error
  }
}

function isMissing(error: unknown, name: string): boolean {
  const { code, message } = error as NodeJS.ErrnoException
  return code === 'MODULE_NOT_FOUND' && message.split('\n')[0].includes(name)
}
