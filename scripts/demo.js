// An HTTP cluster in front of a slow origin, with one shared cache and then with one in each worker.
import cluster from 'node:cluster'
import { once } from 'node:events'
import { Agent, createServer, get } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { serve, SharedCache } from 'hivecache'
import { figure, printTable } from './bench/report.js'
import { inParallel, seeded, zipf } from './bench/traffic.js'

const [WORKERS, ENTRIES, PRODUCTS, REQUESTS, ORIGIN_MS] = [4, 1000, 5000, 8000, 5]

function work() {
  const caches = {
    shared: new SharedCache({ max: ENTRIES, timeout: 5000 }),
    private: new SharedCache({ max: ENTRIES / WORKERS, mode: 'local' }),
  }
  createServer(async (request, response) => {
    const [, kind, id] = request.url.split('/')
    const product = await caches[kind].fetch(id, () => {
      response.setHeader('x-origin', 'called')
      return sleep(ORIGIN_MS, { id })
    })
    response.end(JSON.stringify(product))
  }).listen(0, '127.0.0.1')
}

async function browse(port, kind) {
  const agent = new Agent({ keepAlive: true })
  const draw = zipf(PRODUCTS, 0.9, seeded(1))
  let calls = 0
  await inParallel(REQUESTS, 32, async () => {
    const [response] = await once(
      get({ host: '127.0.0.1', port, agent, path: `/${kind}/${draw()}` }),
      'response',
    )
    if (response.headers['x-origin']) calls++
    await once(response.resume(), 'end')
  })
  agent.destroy()
  return [`${figure(100 - (100 * calls) / REQUESTS, 1)}%`, figure(calls)]
}

async function direct() {
  await serve()
  const workers = Array.from({ length: WORKERS }, () => cluster.fork())
  const [[{ port }]] = await Promise.all(workers.map((worker) => once(worker, 'listening')))
  console.log(
    `${figure(REQUESTS)} requests to ${WORKERS} workers, with room for ${figure(ENTRIES)} of ${figure(PRODUCTS)} products in all:\n`,
  )
  printTable([
    ['', 'hit rate', 'origin calls'],
    ['one shared cache', ...(await browse(port, 'shared'))],
    ['a cache in each worker', ...(await browse(port, 'private'))],
  ])
  cluster.disconnect()
}

if (cluster.isPrimary) await direct()
else work()
