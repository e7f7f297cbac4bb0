import { realpathSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from './stage.js'

const has = (flag) => process.allowedNodeEnvironmentFlags.has(flag)

/** Whether this Node's permission model covers sockets. */
export const GUARDS_NET = has('--allow-net')

/** Node's flags for a process that may read the project, and use only these folders besides. */
export function restrictedTo(folders, { net = true } = {}) {
  const modules = realpathSync(join(ROOT, 'node_modules'))
  const code = modules.startsWith(join(ROOT, '/')) ? [ROOT] : [ROOT, modules]
  return [
    has('--permission') ? '--permission' : '--experimental-permission',
    ...[...code, ...folders].map((folder) => `--allow-fs-read=${folder}/*`),
    ...folders.map((folder) => `--allow-fs-write=${folder}/*`),
    ...(net && GUARDS_NET ? ['--allow-net'] : []),
  ]
}
