import { accessSync, closeSync, constants, openSync, readSync } from 'node:fs'
import type { LogSource } from './follower.js'

export function openLogSource(path: string): LogSource {
  // Otherwise the first read after each write would also write the inode.
  const fd = openSync(path, constants.O_RDONLY | (constants.O_NOATIME ?? 0))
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
