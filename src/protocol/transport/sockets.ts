/** Reaching a socket by its path. */
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { connect, Socket } from 'node:net'
import { basename, dirname, join } from 'node:path'
import type { Duplex } from 'node:stream'
import { isDenial } from '../../common/denials.js'
import { CacheError, codeOf } from '../../common/errors.js'
import { refusal, WINDOWS } from './address.js'
import { isBacklogFull } from './backlog.js'

/** The system silently truncates a socket path past its limit: 107 bytes on Linux, 103 on macOS. */
const MAX_SOCKET_PATH = 103

/** Lets `use` bind or connect to a socket whose path is too long, through a short-lived link. */
export async function withShortPath<T>(
  path: string,
  use: (path: string) => Promise<T>,
): Promise<T> {
  const [short, tidy] = shorten(path)
  try {
    return await use(short)
  } finally {
    tidy()
  }
}

/** Returns a path to the same socket that is short enough, and a function that removes its link. */
function shorten(path: string): [short: string, tidy: () => void] {
  if (WINDOWS || Buffer.byteLength(path) <= MAX_SOCKET_PATH) return [path, () => {}]
  let shortcut: string | undefined
  const tidy = (): void => void (shortcut && rmSync(shortcut, { recursive: true, force: true }))
  try {
    shortcut = mkdtempSync('/tmp/hivecache-link-')
    symlinkSync(dirname(path), join(shortcut, 'd'))
    return [join(shortcut, 'd', basename(path)), tidy]
  } catch (cause) {
    tidy()
    if (!isDenial(cause)) throw cause
    const message =
      `The runtime directory ${dirname(path)} has too long a path for a socket, and Node's permission ` +
      'model forbids a link to it. Set HIVECACHE_DIR to a shorter path, or start Node with ' +
      '--allow-fs-read="*" --allow-fs-write="*".'
    throw new CacheError('ERR_CACHE_DIRECTORY', message, { cause })
  }
}

/**
 * For a process whose event loop will not turn again. Node connects a Unix socket within the call, and
 * only reports the outcome later, so a failure shows as an error of the first write to its descriptor.
 */
export function connectNow(path: string): Socket {
  const [short, tidy] = shorten(path)
  try {
    return connect(short).on('error', () => {})
  } finally {
    tidy()
  }
}

/**
 * Makes a socket drop what it cannot write. Node would destroy it, with what the peer sent before it
 * went still unread in the kernel. The socket closes all the same, once that has been read.
 */
export function ignoreWriteErrors(stream: Duplex): void {
  if (!(stream instanceof Socket)) return
  const write = stream._write.bind(stream)
  const writev = stream._writev?.bind(stream)
  stream._write = (chunk, encoding, done) => write(chunk, encoding, () => done())
  if (writev) stream._writev = (chunks, done) => writev(chunks, () => done())
}

let readBuffer: Buffer | undefined

/**
 * Resolves to a socket that does not keep the process alive. With `borrowing`, a `data` event's bytes
 * last only until its listeners return, which saves an allocation and a copy on each read.
 *
 * It rejects with EAGAIN if the listener's backlog is full, whatever the system calls that.
 */
export async function connectTo(path: string, borrowing = false): Promise<Socket> {
  try {
    return await open(path, borrowing)
  } catch (cause) {
    if (isDenial(cause)) throw refusal(dirname(path), 'has a socket that cannot be reached', cause)
    if (codeOf(cause) !== 'ECONNREFUSED' || !(await isBacklogFull(path))) throw cause
    throw Object.assign(new Error(`the backlog of ${path} is full`, { cause }), { code: 'EAGAIN' })
  }
}

function open(path: string, borrowing: boolean): Promise<Socket> {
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
        // Node emits the error through `process.nextTick`, which a test's fake clock may hold back.
        const destroy = socket._destroy.bind(socket)
        socket._destroy = (error, done) => (error && reject(error), destroy(error, done))
      }),
  )
}
