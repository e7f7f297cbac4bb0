/**
 * The log of a daemon that a client started. If the log cannot be written, the daemon runs without
 * it.
 */
import { closeSync, openSync, readFileSync, statSync, writeFileSync, writeSync } from 'node:fs'
import { type Address, fileOf } from '../protocol/transport/address.js'

const MAX_BYTES = 256 * 1024

/** Opens the log for appending, after dropping its older half if it is full. Undefined on failure. */
export function openLog(address: Address): number | undefined {
  const path = fileOf(address, 'log')
  try {
    if ((statSync(path, { throwIfNoEntry: false })?.size ?? 0) > MAX_BYTES) {
      // Rewrite the file in place rather than replace it, because the daemon has it open as its
      // stderr.
      const newer = readFileSync(path).subarray(-MAX_BYTES / 2)
      writeFileSync(path, newer.subarray(newer.indexOf('\n') + 1))
    }
    return openSync(path, 'a', 0o600)
  } catch {
    return undefined
  }
}

export function appendLog(address: Address, line: string): void {
  const log = openLog(address)
  if (log === undefined) return
  try {
    writeSync(log, `${new Date().toISOString()} [${process.pid}] ${line}\n`)
  } catch {
    // The disk is full, and there is nowhere else to say so.
  } finally {
    closeSync(log)
  }
}

/** The log's length in bytes, or 0 if there is no log. */
export function logSize(address: Address): number {
  try {
    return statSync(fileOf(address, 'log')).size
  } catch {
    return 0
  }
}

/** What the log has from the byte `start` on. */
export function readLog(address: Address, start: number): string {
  try {
    return readFileSync(fileOf(address, 'log')).toString('utf8', start)
  } catch {
    return ''
  }
}

/** Whether the log shows that a client started this daemon. One of release 0.1.0 does not say so itself. */
export const wasSelfStarted = (address: Address, pid: number): boolean =>
  readLog(address, 0).includes(`[${pid}] serving`)
