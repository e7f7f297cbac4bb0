/**
 * Passes a file descriptor over a Unix socket (SCM_RIGHTS), for a client that cannot see the owner
 * in /proc, as in another container.
 */
import type { Duplex } from 'node:stream'
import { codeOf } from '../../common/errors.js'
import { addressOf, libc } from './libc.js'

const SOL_SOCKET = 1
const SCM_RIGHTS = 1
const MSG_DONTWAIT = 0x40
const MSG_NOSIGNAL = 0x4000
const MSG_CMSG_CLOEXEC = 0x40000000

/** Offsets in one buffer that holds a `msghdr`, its `iovec`, its `cmsghdr` and one byte of data. */
const IOVEC = 56
const CONTROL = 72
const DATA = 96
const CONTROL_LENGTH = 20

/** The one message buffer. It is never freed, so the pointers into it that the kernel gets stay valid. */
let message: Buffer | undefined

function emptyMessage(): Buffer {
  const bytes = (message ??= Buffer.from(new ArrayBuffer(DATA + 1))).fill(0)
  const start = addressOf(bytes)
  const put = (at: number, value: number): number => bytes.writeBigUInt64LE(BigInt(value), at)
  put(16, start + IOVEC) // msg_iov
  put(24, 1) // msg_iovlen
  put(32, start + CONTROL) // msg_control
  put(40, DATA - CONTROL) // msg_controllen
  put(IOVEC, start + DATA) // iov_base
  put(IOVEC + 8, 1) // iov_len
  return bytes
}

function fdOf(socket: Duplex): number {
  const fd = (socket as { _handle?: { fd?: number } | null })._handle?.fd ?? -1
  if (fd < 0) throw new Error('the connection is not an open socket')
  return fd
}

export function sendFd(socket: Duplex, fd: number): void {
  const bytes = emptyMessage()
  bytes.writeUInt32LE(CONTROL_LENGTH, CONTROL)
  bytes.writeInt32LE(SOL_SOCKET, CONTROL + 8)
  bytes.writeInt32LE(SCM_RIGHTS, CONTROL + 12)
  bytes.writeInt32LE(fd, CONTROL + 16)
  libc('sendmsg', fdOf(socket), addressOf(bytes), MSG_DONTWAIT | MSG_NOSIGNAL)
}

/**
 * Returns the descriptor, or undefined if nothing has arrived yet. Node must not be reading the socket,
 * because its read would discard the descriptor.
 */
export function receiveFd(socket: Duplex): number | undefined {
  const bytes = emptyMessage()
  try {
    libc('recvmsg', fdOf(socket), addressOf(bytes), MSG_DONTWAIT | MSG_CMSG_CLOEXEC)
  } catch (error) {
    if (codeOf(error) === 'EAGAIN') return undefined
    throw error
  }
  const hasFd =
    bytes.readUInt32LE(CONTROL) === CONTROL_LENGTH && bytes.readInt32LE(CONTROL + 12) === SCM_RIGHTS
  if (!hasFd) throw new Error('no descriptor came with the answer')
  return bytes.readInt32LE(CONTROL + 16)
}
