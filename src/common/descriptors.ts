/** Errors that come from a lack of file descriptors. */
import { messageOf } from './errors.js'

/** The advice for such an error, or undefined for any other. The message counts, as it may quote the cause. */
export function adviseOnDescriptors(error: unknown): string | undefined {
  const code = /\bE[MN]FILE\b/.exec(messageOf(error))?.[0]
  if (code === undefined) return undefined
  return code === 'EMFILE'
    ? 'This process has run out of file descriptors (EMFILE): close some, or raise its limit (ulimit -n)'
    : 'The system has run out of file descriptors (ENFILE): close some, or raise its limit'
}
