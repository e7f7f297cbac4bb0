import { isMainThread } from 'node:worker_threads'
import { Daemon } from '../primary/daemon.js'
import { checkOptions, NAME, type Rules } from '../protocol/rules.js'
import { host } from './host.js'
import { chooseTarget } from './target.js'

export interface ServeOptions {
  /**
   * Be the daemon of this name, as `hivecache serve` is, rather than the owner for this process's
   * workers. The process then stays alive until `close()`.
   */
  name?: string
}

export interface CacheServer {
  /** Disconnects the other processes. Local caches in this process go on working. */
  close(): Promise<void>
}

const SERVE_RULES: Rules<ServeOptions> = { name: NAME }

/**
 * Makes this process the owner for its cluster workers and worker threads, as creating a
 * `SharedCache` does. It takes effect at once; the promise resolves when others can connect. It does
 * not keep the process alive.
 *
 * In a cluster worker it only sends that worker's threads to the primary.
 */
export async function serve(options: ServeOptions = {}): Promise<CacheServer> {
  checkOptions<ServeOptions>(options, SERVE_RULES)
  if (options.name !== undefined) return serveByName(options.name)

  chooseTarget({})
  const isOwner = chooseTarget({ mode: 'cluster' }).mode === 'local' && isMainThread
  if (isOwner) await host().serve()
  return {
    async close() {
      if (isOwner) host().stop()
    },
  }
}

async function serveByName(name: string): Promise<CacheServer> {
  const daemon = await Daemon.start({ name })
  const atExit = (): void => daemon.stop('the process is exiting')
  process.on('exit', atExit)
  void daemon.stopped.then(() => process.off('exit', atExit))
  return { close: async () => daemon.stop('closed') }
}
