/** Turns a refusal by Node's permission model into the flag that lifts it. */

const FLAGS: Record<string, string> = {
  ChildProcess: '--allow-child-process',
  WorkerThreads: '--allow-worker',
  Net: '--allow-net',
  FileSystemRead: '--allow-fs-read for the runtime directory',
  FileSystemWrite: '--allow-fs-write for the runtime directory',
}

interface Denial {
  code?: string
  permission?: string
  syscall?: string
  cause?: Denial
}

/** Undefined unless the error, or one of its causes, is such a refusal. */
export function permissionAdvice(error: unknown): string | undefined {
  for (let denial = error as Denial | undefined; denial; denial = denial.cause) {
    if (denial.code !== 'ERR_ACCESS_DENIED') continue
    // A socket's error names its system call, and not the permission.
    const isNet = denial.syscall === 'connect' || denial.syscall === 'listen'
    const flag = FLAGS[isNet ? 'Net' : (denial.permission ?? '')]
    if (flag) return `Node's permission model forbids it: run node with ${flag}.`
  }
  return undefined
}
