/** PM2's `max_memory_restart`: the resident size (RSS) above which PM2 restarts this process. */
import { readFileSync } from 'node:fs'
import { formatSize, parseSize } from './units.js'

/** A process is near the limit above this share of it. The rest is for the heap to grow between two checks. */
export const NEAR_LIMIT = 0.75

/** The limit in bytes, or undefined if none applies to this process. */
export function restartLimit(): number | undefined {
  const limit = parseSize(process.env.max_memory_restart ?? '')
  return limit && !isChildOfApp() ? limit : undefined
}

export const describeLimit = (limit: number): string =>
  `PM2's max_memory_restart of ${formatSize(limit)}`

export function residentBytes(): number {
  try {
    return process.memoryUsage.rss()
  } catch {
    // Reading the present size takes a descriptor, and reading the peak does not.
    return process.resourceUsage().maxRSS * 1024
  }
}

/** PM2 measures only the process that it started. Its children, as of `npm start`, just inherit the variable. */
function isChildOfApp(): boolean {
  try {
    const app = Number(readFileSync(process.env.pm_pid_path ?? '', 'utf8'))
    for (let pid = process.ppid; pid > 0;) {
      if (pid === app) return true
      pid = Number(/^PPid:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1])
    }
  } catch {
    // In doubt, the limit applies.
  }
  return false
}
