import { createServer, type Server, type Socket } from 'node:net'
import { codeOf } from '../../common/errors.js'

/** Resolves to a server that does not keep the process alive. Nor do the sockets that it accepts. */
export function listen(path: string, accept: (socket: Socket) => void): Promise<Server> {
  return new Promise((resolve, reject) => {
    const server = createServer((socket) => accept(socket.unref()))
    // This listener stays attached, so that a failed accept (no descriptor left) cannot end the process.
    server.on('error', reject)
    // Without `exclusive`, a cluster worker would have its primary listen for it.
    server.listen({ path, exclusive: true }, () => resolve(server.unref()))
  })
}

/**
 * Listens on a Windows pipe or an abstract socket, or resolves to undefined if the name is taken. The
 * system gives such a name to one process at a time, and frees it when that process dies.
 */
export async function listenIfFree(
  name: string,
  accept: (socket: Socket) => void,
): Promise<Server | undefined> {
  try {
    return await listen(name, accept)
  } catch (error) {
    if (codeOf(error) === 'EADDRINUSE') return undefined
    throw error
  }
}
