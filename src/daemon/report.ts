import { writeSync } from 'node:fs'
import type { Report } from './order.js'

/** Tells the starter how the start has ended. */
export function sendReport(report: Report): void {
  try {
    writeSync(1, `${JSON.stringify(report)}\n`)
  } catch {
    // The starter has exited, and the daemon serves without it.
  }
}
