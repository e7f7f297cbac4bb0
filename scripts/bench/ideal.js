/**
 * A stand-in that does no work, to show what the harness and the machine allow. It is no cache: a read gives an
 * object that the worker already has, and a write is one byte to the primary and one byte back.
 */
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'

const socketIn = (directory) => join(directory, 'echo.sock')

export const ideal = {
  async own({ directory }) {
    const server = createServer((socket) => {
      socket.on('data', (bytes) => socket.write(bytes))
      // The workers are killed at the end.
      socket.on('error', () => {})
    })
    await once(server.listen(socketIn(directory)), 'listening')
  },
  async open({ directory }) {
    const socket = connect(socketIn(directory))
    await once(socket, 'connect')
    const waiting = []
    let unsent = 0
    const send = () => {
      socket.write(Buffer.alloc(unsent))
      unsent = 0
    }
    socket.on('data', ({ length }) => waiting.splice(0, length).forEach((resolve) => resolve(true)))
    const values = new Map()
    const get = (key) => Promise.resolve(values.get(key))
    const set = () => {
      if (unsent++ === 0) process.nextTick(send)
      return new Promise((resolve) => waiting.push(resolve))
    }
    return { get, set, getText: get, setText: set, know: (key, value) => values.set(key, value) }
  },
}
