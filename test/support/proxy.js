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

/** An endpoint on loopback that can be pointed at another Redis, and can lose replies. */
export async function startEndpoint(redis) {
  const links = new Set()
  const server = createServer((near) => {
    const far = connect(redis.port, '127.0.0.1')
    const link = { near, far }
    links.add(link)
    const end = () => (links.delete(link), near.destroy(), far.destroy())
    near.on('error', end).on('close', end).setNoDelay().pipe(far)
    far.on('error', end).on('close', end).setNoDelay().pipe(near)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const cut = () => links.forEach(({ near }) => near.destroy())
  return {
    port: server.address().port,
    /** Only new connections go there, as after a change in DNS. */
    pointAt: (other) => void (redis = other),
    /** The links that there are still carry commands, but no replies. */
    loseReplies: () => links.forEach(({ far }) => far.unpipe().resume()),
    cut,
    close: () => (cut(), void server.close()),
  }
}
