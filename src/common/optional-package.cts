// This file is CommonJS in both builds, as are the files that load optional packages with its help.

/** Returns the exports of a package whose `require` threw, or undefined if it is not installed. */
export function afterFailedRequire(name: string, error: unknown): unknown {
  return isMissing(error, name) ? undefined : loadBesideProgram(name)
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
