// This file is CommonJS in both builds, so that both can find files from where the package is installed.
import { createRequire } from 'node:module'
import { join } from 'node:path'

/** Always the CommonJS build's file, so that the two handlers share one connection. */
export function handlerFile(name: string): string {
  return join(__dirname, '../../cjs/next', `${name}.cjs`)
}

/** The major version of the Next that runs the config, or undefined if none can be found. */
export function nextVersion(): number | undefined {
  // In a monorepo, the program and the app may have another Next than the one beside this package.
  for (const file of [process.argv[1], join(process.cwd(), 'package.json'), __filename]) {
    try {
      return parseInt((createRequire(file)('next/package.json') as { version: string }).version)
    } catch {
      continue
    }
  }
  return undefined
}
