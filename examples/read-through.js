// Two workers ask for one product at once, and the database is asked once.
import cluster from 'node:cluster'
import { setTimeout as sleep } from 'node:timers/promises'
import { SharedCache } from 'hivecache'

const queries = new SharedCache({ namespace: 'queries', timeout: 5000 })
const products = new SharedCache({
  namespace: 'products',
  ttl: 60_000,
  refreshAhead: 10_000,
  timeout: 5000,
})

async function findProduct(id) {
  await queries.incr('count')
  return sleep(100, { id, name: `Product ${id}` })
}

if (cluster.isPrimary) {
  const exits = [cluster.fork(), cluster.fork()].map(
    (worker) => new Promise((resolve) => worker.on('exit', resolve)),
  )
  await Promise.all(exits)
  console.log(`database queries: ${await queries.get('count')}`)
} else {
  console.log((await products.getOrSet(7, findProduct)).name)
  cluster.worker.disconnect()
}
