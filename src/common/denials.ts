/** Refusals by Node's permission model (`--permission`), and the flags that lift them. */
import { join } from 'node:path'
import { codeOf } from './errors.js'

export const isDenial = (error: unknown): boolean => codeOf(error) === 'ERR_ACCESS_DENIED'

/** Whether this process runs under the permission model. */
export const isRestricted = (): boolean => process.permission !== undefined

/** The advice for a denial that came from using a file or a socket in `directory`. */
export function adviseOnDenial(denial: unknown, directory: string): string {
  const { permission, syscall } = denial as { permission?: string; syscall?: string }
  // Node names no permission when it denies a connection.
  const isNet = permission === 'Net' || syscall === 'connect' || syscall === 'listen'
  const files = join(directory, '*')
  const flags = isNet ? '--allow-net' : `--allow-fs-read="${files}" --allow-fs-write="${files}"`
  return `Node's permission model forbids it: start Node with ${flags}`
}
