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

/** Whether the log shows that a client started this daemon. One of release 0.1.0 does not say so itself. */
export function wasSelfStarted(address: Address, pid: number): boolean {
  try {
    return readFileSync(fileOf(address, 'log'), 'utf8').includes(`[${pid}] serving`)
  } catch {
    return false
  }
}
