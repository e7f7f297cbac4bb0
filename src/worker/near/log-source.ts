import { accessSync, closeSync, constants, openSync, readSync } from 'node:fs'
import type { LogSource } from './follower.js'

export function openLogSource(path: string): LogSource {
  const fd = openSync(path, 'r')
  return {
    read: (into, length, position) => readSync(fd, into, 0, length, position),
    isPresent() {
      try {
        accessSync(path, constants.W_OK)
        return true
      } catch {
        return false
      }
    },
    close() {
      try {
        closeSync(fd)
      } catch {
        // Nothing was written, so nothing is lost.
      }
    },
  }
}
