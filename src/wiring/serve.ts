import { isMainThread } from 'node:worker_threads'
import { host } from './host.js'
import { chooseTarget } from './target.js'

export interface CacheServer {
  /** Disconnects the other processes. Caches in this process go on working. */
  close(): Promise<void>
}

/**
 * Makes this process the owner for its cluster workers and worker threads, as creating a
 * `SharedCache` does. It takes effect at once; the promise resolves when others can connect. It does
 * not keep the process alive.
 *
 * In a cluster worker it only sends that worker's threads to the primary.
 */
export async function serve(): Promise<CacheServer> {
  const isOwner = chooseTarget({}).mode === 'local' && isMainThread
  if (isOwner) await host().serve()
  return {
    async close() {
      if (isOwner) host().stop()
    },
  }
}
