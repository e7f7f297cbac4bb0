/** The two ways in which a client gets a read-only descriptor of the owner's memory file. */
import { constants, openSync } from 'node:fs'
import { connect, type Socket } from 'node:net'
import { sleep } from '../../common/timers.js'
import { receiveFd } from '../../protocol/memory/fd-passing.js'
import { libc } from '../../protocol/memory/libc.js'
import type { MemoryOffer } from '../../protocol/memory/offer.js'
import { type Address, checkDirectory, socketPath } from '../../protocol/transport/address.js'
import { withShortPath } from '../../protocol/transport/sockets.js'
import { hello } from '../../protocol/wire/frame-writer.js'
import { leadsToOffer } from './mapped-memory.js'

const MAX_POLL_MS = 200

/** Throws if this process cannot see the owner in /proc, or may not look at its descriptors. */
export function openThroughProc(pid: number, offer: MemoryOffer): number {
  const path = `/proc/${pid}/fd/${offer.fd}`
  // In another pid namespace, this pid belongs to some other process, whose files must not be opened.
  if (!leadsToOffer(path, offer)) throw new Error(`pid ${pid} is another process here`)
  return openSync(path, constants.O_RDONLY | constants.O_NONBLOCK)
}

/**
 * Asks the owner for the descriptor, on a separate connection. Resolves to undefined if `wanted`
 * returns false before the descriptor comes.
 */
export async function openThroughSocket(
  address: Address,
  wanted: () => boolean,
): Promise<number | undefined> {
  if (!checkDirectory(address.directory)) throw new Error("the owner's socket cannot be reached")
  const socket = await withShortPath(socketPath(address), connectPaused)
  try {
    socket.write(hello({ memoryFd: true }))
    // Poll, because Node emits no event for data on a socket that it is not reading.
    for (let wait = 1; wanted(); wait = Math.min(2 * wait, MAX_POLL_MS)) {
      const fd = receiveFd(socket)
      if (fd !== undefined) return reopen(fd)
      await sleep(wait, { keepAlive: false })
    }
    return undefined
  } finally {
    socket.destroy()
  }
}

function connectPaused(path: string): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const socket: Socket = connect(path, () => resolve(socket.unref()))
    socket.on('error', reject).pause()
  })
}

/**
 * Swaps a received descriptor for one that Node has opened. When a worker thread ends, Node closes
 * only the descriptors that it opened itself.
 */
function reopen(fd: number): number {
  try {
    return openSync(`/proc/self/fd/${fd}`, 'r')
  } finally {
    libc('close', fd)
  }
}
