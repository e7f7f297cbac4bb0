/** A real HTTP cluster whose handler makes three reads, one after another. */
import { once } from 'node:events'
import { createServer } from 'node:http'
import { connect } from 'node:net'
import { withLoadedCluster } from '../measure.js'
import { printSpeeds } from '../report.js'
import { VALUES } from '../traffic.js'
import { sideBySide } from '../turns.js'
import { WORKLOADS } from '../workloads.js'

const CONNECTIONS = 32
const REQUEST = 'GET / HTTP/1.1\r\nHost: bench\r\n\r\n'

export async function listen(context) {
  const { cache, keys, plan } = context
  const server = createServer(async (request, response) => {
    for (let i = 0; i < 3; i++) {
      const index = plan[context.position++ % plan.length] >> 1
      if (!VALUES.objects.isRight(index, await cache.get(keys[index]))) response.statusCode = 500
    }
    response.end('ok')
  })
  // A connection is idle while the other peers have their turns.
  server.keepAliveTimeout = server.headersTimeout = 0
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return server.address().port
}

/** Not an HTTP client, which would take more of the cores than the server does. */
function hammer(socket, seconds) {
  const start = performance.now()
  const latencies = []
  return new Promise((resolve, reject) => {
    let [sentAt, response] = [start, '']
    socket.on('error', reject).write(REQUEST)
    socket.on('data', (text) => {
      if (!(response += text).endsWith('\r\n\r\nok')) return
      if (!response.startsWith('HTTP/1.1 200')) socket.destroy(new Error('A read was wrong.'))
      const now = performance.now()
      latencies.push(now - sentAt)
      ;[sentAt, response] = [now, '']
      if (now < start + seconds * 1000) return socket.write(REQUEST)
      socket.removeAllListeners('data').off('error', reject)
      resolve({ calls: latencies.length, start, end: now, latencies })
    })
  })
}

export async function run(flags) {
  return { hot: await measure('read-only', flags), web: await measure('web', flags) }
}

/** Takes the keys of the workload, and only reads them. */
async function measure(name, flags) {
  console.log(`\nhttp: three reads of ${name}'s keys a request, over ${CONNECTIONS} connections`)
  const start = (peer, _round, use) =>
    withLoadedCluster(peer, WORKLOADS[name], flags.workers ?? 2, async ({ all }) => {
      const [port] = await all(import.meta.url, 'listen')
      const sockets = Array.from({ length: CONNECTIONS }, () =>
        connect({ port, host: '127.0.0.1', noDelay: true }).setEncoding('latin1'),
      )
      const drive = (seconds) => Promise.all(sockets.map((socket) => hammer(socket, seconds)))
      return use({ drive }).finally(() => sockets.forEach((socket) => socket.destroy()))
    })
  return printSpeeds(await sideBySide(flags, start))
}
