// An HTTP cluster in front of a slow database, with one shared cache and then with one in each worker.
import cluster from 'node:cluster'
import { once } from 'node:events'
import { Agent, createServer, get } from 'node:http'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { serve, SharedCache } from 'hivecache'
import { rowOf } from './bench/real-values.js'
import { figure, printTable } from './bench/report.js'
import { inParallel, seeded, zipf } from './bench/traffic.js'

const [WORKERS, ENTRIES, CUSTOMERS, REQUESTS, ORIGIN_MS] = [4, 1000, 5000, 8000, 5]

function work() {
  const caches = {
    shared: new SharedCache({ max: ENTRIES, timeout: 5000 }),
    private: new SharedCache({ max: ENTRIES / WORKERS, mode: 'local' }),
  }
  createServer(async (request, response) => {
    const [, kind, id] = request.url.split('/')
    const customer = await caches[kind].getOrSet(id, () => {
      response.setHeader('x-origin', 'called')
      return sleep(ORIGIN_MS, rowOf(Number(id)))
    })
    // A row comes back from the cache with its Dates.
    response.end(`Customer ${customer.id} joined on ${customer.createdAt.toDateString()}.`)
  }).listen(0, '127.0.0.1')
}

async function browse(port, kind) {
  const agent = new Agent({ keepAlive: true })
  const draw = zipf(CUSTOMERS, 0.9, seeded(1))
  let [calls, page] = [0, '']
  await inParallel(REQUESTS, 32, async () => {
    const [response] = await once(
      get({ host: '127.0.0.1', port, agent, path: `/${kind}/${draw()}` }),
      'response',
    )
    if (response.headers['x-origin']) calls++
    page = await text(response)
  })
  agent.destroy()
  return [`${figure(100 - (100 * calls) / REQUESTS, 1)}%`, figure(calls), page]
}

async function direct() {
  await serve()
  const workers = Array.from({ length: WORKERS }, () => cluster.fork())
  const [[{ port }]] = await Promise.all(workers.map((worker) => once(worker, 'listening')))
  console.log(
    `${figure(REQUESTS)} requests to ${WORKERS} workers, with room for ${figure(ENTRIES)} of ${figure(CUSTOMERS)} customers' rows in all:\n`,
  )
  printTable([
    ['', 'hit rate', 'queries', 'the last page'],
    ['one shared cache', ...(await browse(port, 'shared'))],
    ['a cache in each worker', ...(await browse(port, 'private'))],
  ])
  cluster.disconnect()
}

if (cluster.isPrimary) await direct()
else work()
