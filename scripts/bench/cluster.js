/** A fresh cluster for each measurement, so that none inherits another's heap or compiled code. */
import { fork } from 'node:child_process'
import cluster from 'node:cluster'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { PEERS } from './peers.js'
import { startRedis } from './redis-server.js'
import { remote } from './remote.js'
import { withScratch } from './scratch.js'

const HERE = import.meta.url

/**
 * Calls `use({ owner, workers, all })` and then ends every process. `owner` and each worker have
 * `run(moduleUrl, task, ...args)`; `all` does that in every worker. A worker's tasks get
 * `{ cache, index }` as their context, and the owner's get `{ workers }`.
 *
 * `settings` is `{ max, ttl, options }`, of which `options` is for hivecache alone.
 */
export function withCluster({ peer, workers: count, settings = {}, heap }, use) {
  const run = async (directory, children) => {
    const redisSocket = join(directory, 'redis.sock')
    if (PEERS[peer].needsRedis)
      await startRedis(directory, children, ['--port', '0', '--unixsocket', redisSocket])
    const env = { ...process.env, HIVECACHE_DIR: directory, HIVECACHE_NAME: undefined }
    const primary = fork(join(import.meta.dirname, 'process.js'), {
      env,
      execArgv: ['--expose-gc', ...(heap ? [`--max-old-space-size=${heap}`] : [])],
    })
    children.push(primary)
    const owner = remote(primary)
    await owner.run(HERE, 'forkWorkers', peer, count, { ...settings, redisSocket, directory })
    const workers = Array.from({ length: count }, (_, index) => ({
      run: (...call) => owner.run(HERE, 'relay', index, call),
    }))
    const all = (...call) => Promise.all(workers.map((worker) => worker.run(...call)))
    const result = await use({ owner, workers, all })
    await owner.run(HERE, 'endWorkers')
    return result
  }
  return withScratch(run, PEERS[peer].needsTmpfs && existsSync('/dev/shm') ? '/dev/shm' : undefined)
}

export async function forkWorkers(context, peer, count, settings) {
  await PEERS[peer].own(settings)
  context.workers = Array.from({ length: count }, () => remote(cluster.fork().process))
  await Promise.all(
    context.workers.map((worker, index) => worker.run(HERE, 'openCache', peer, index, settings)),
  )
}

export async function openCache(context, peer, index, settings) {
  context.index = index
  context.cache = await PEERS[peer].open(settings)
}

export const relay = ({ workers }, index, call) => workers[index].run(...call)

export async function endWorkers() {
  const workers = Object.values(cluster.workers)
  for (const worker of workers) worker.process.kill('SIGKILL')
  await Promise.all(workers.map((worker) => once(worker, 'exit')))
}
