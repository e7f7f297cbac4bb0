/** Reaching a socket by its path. */
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { connect, type Socket } from 'node:net'
import { basename, dirname, join } from 'node:path'
import { WINDOWS } from './address.js'

/** The system silently truncates a socket path past its limit: 107 bytes on Linux, 103 on macOS. */
const MAX_SOCKET_PATH = 103

/** Lets `use` bind or connect to a socket whose path is too long, through a short-lived link. */
export async function withShortPath<T>(
  path: string,
  use: (path: string) => Promise<T>,
): Promise<T> {
  if (WINDOWS || Buffer.byteLength(path) <= MAX_SOCKET_PATH) return use(path)
  const shortcut = mkdtempSync('/tmp/hivecache-link-')
  try {
    symlinkSync(dirname(path), join(shortcut, 'd'))
    return await use(join(shortcut, 'd', basename(path)))
  } finally {
    rmSync(shortcut, { recursive: true, force: true })
  }
}

let readBuffer: Buffer | undefined

/**
 * Resolves to a socket that does not keep the process alive. With `borrowing`, a `data` event's bytes
 * last only until its listeners return, which saves an allocation and a copy on each read.
 */
export function connectTo(path: string, borrowing = false): Promise<Socket> {
  return withShortPath(
    path,
    (short) =>
      new Promise((resolve, reject) => {
        const buffer = (readBuffer ??= Buffer.allocUnsafeSlow(128 * 1024))
        const callback = (length: number): boolean => (
          socket.emit('data', buffer.subarray(0, length)),
          true
        )
        const onread = borrowing ? { buffer, callback } : undefined
        const socket: Socket = connect({ path: short, onread }, () => resolve(socket.unref()))
        socket.on('error', reject)
      }),
  )
}
