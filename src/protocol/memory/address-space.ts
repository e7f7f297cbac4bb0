import { readFileSync } from 'node:fs'

/**
 * The address space that is left to the runtime, which aborts when it can get none. glibc alone takes
 * 64 MiB of it when a thread first allocates.
 */
const RESERVE = 192 * 1024 * 1024

/** The limits of `ulimit -v` and `ulimit -d`, each with the use that counts against it. */
const LIMITS = [
  [/^Max address space +(\d+)/m, /^VmSize:\s+(\d+)/m],
  [/^Max data size +(\d+)/m, /^VmData:\s+(\d+)/m],
]

/** The bytes that this process may still map, less the reserve. Infinity if no limit is known. */
export function spareAddressSpace(): number {
  let spare = Infinity
  try {
    const limits = readFileSync('/proc/self/limits', 'utf8')
    for (const [limitPattern, usePattern] of LIMITS) {
      const limit = limitPattern.exec(limits)
      const use = limit && usePattern.exec(readFileSync('/proc/self/status', 'utf8'))
      if (use) spare = Math.min(spare, Number(limit[1]) - 1024 * Number(use[1]) - RESERVE)
    }
  } catch {
    // Only Linux has these files, and the permission model may hide them.
  }
  return spare
}
