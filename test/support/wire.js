/** Calls in both directions over a control socket, which leaves a process's own IPC channel alone. */
import { deserialize, serialize } from 'node:v8'

/** Returns `call(...args)`, which runs the other side's `answer(...args)`. */
export function wire(socket, answer) {
  const pending = new Map()
  let lastId = 0
  let chunks = []
  let length = 0

  function send(message) {
    const body = serialize(message)
    const head = Buffer.alloc(4)
    head.writeUInt32LE(body.length)
    socket.write(Buffer.concat([head, body]))
  }

  async function receive({ asks, args, answers, result, error }) {
    if (asks) {
      try {
        send({ answers: asks, result: await answer(...args) })
      } catch (thrown) {
        const { name, message = String(thrown), stack, code, outcome } = thrown ?? {}
        send({ answers: asks, error: { name, message, stack, code, outcome } })
      }
    } else {
      const { resolve, reject } = pending.get(answers)
      pending.delete(answers)
      if (error) reject(Object.assign(new Error(), error))
      else resolve(result)
    }
  }

  socket.on('data', (chunk) => {
    chunks.push(chunk)
    length += chunk.length
    while (length >= 4) {
      const end = 4 + Buffer.concat(chunks, 4).readUInt32LE()
      if (length < end) return
      const all = Buffer.concat(chunks)
      chunks = [all.subarray(end)]
      length -= end
      void receive(deserialize(all.subarray(4, end)))
    }
  })
  socket.on('error', () => {})
  socket.on('close', () => {
    for (const { reject } of pending.values()) reject(new Error('The process has ended.'))
  })

  return (...args) => {
    const called = new Promise((resolve, reject) => {
      if (socket.destroyed) return reject(new Error('The process has ended.'))
      pending.set(++lastId, { resolve, reject })
      send({ asks: lastId, args })
    })
    // A test may kill a process in the middle of a call that it never awaits.
    called.catch(() => {})
    return called
  }
}
