import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { gate } from './tools.js'

/** Calls `use(proxy)` with a way to a Redis on loopback whose traffic a test can hold up. */
export async function withProxy(redis, use) {
  const links = []
  const server = createServer((near) => {
    const far = connect(redis.port, '127.0.0.1')
    links.push({ near, far })
    near.on('error', () => far.destroy()).pipe(far)
    far.on('error', () => near.destroy()).pipe(near)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  /** The links that there are carry nothing more. */
  function silence() {
    for (const { near, far } of links) for (const end of [near, far]) end.unpipe()
  }
  /** Resolves, at the next script that is sent, to what passes it on. */
  function delayScript() {
    const sent = gate()
    silence()
    for (const { near, far } of links) {
      near.removeAllListeners('error').on('error', () => {})
      near
        .on('data', (bytes) => bytes.includes('EVAL') && sent.open(() => far.write(bytes)))
        .resume()
    }
    return sent
  }
  try {
    return await use({ url: `redis://127.0.0.1:${server.address().port}`, silence, delayScript })
  } finally {
    for (const { near, far } of links) for (const end of [near, far]) end.destroy()
    server.close()
  }
}
