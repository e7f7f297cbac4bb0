import { isMainThread } from 'node:worker_threads'
import { type CacheError, warn } from '../common/errors.js'
import { checkOptions, invalidOption, NAME, rule, type Schema } from '../common/validate.js'
import { Daemon } from '../primary/server/daemon.js'
import { warnOfAppName } from './app-notes.js'
import { chooseTarget } from './choose-target.js'
import { host } from './host.js'
import { atShutdown } from './shutdown.js'

/** The options of {@link serve}. */
export interface ServeOptions {
  /**
   * Be the daemon of this name, as `hivecache serve` is, rather than the owner for this process's
   * workers. The process then stays alive until `close()`.
   */
  name?: string
  /**
   * A file of entries that is loaded now, and written at a clean shutdown: `close()`, the end of the
   * process, or a signal such as SIGTERM. Call `serve` before the first write to a cache. Default: no snapshot.
   */
  snapshot?: string
}

/** The running server that {@link serve} resolves to. */
export interface CacheServer {
  /** Disconnects the other processes, and writes the snapshot. Local caches go on working. */
  close(): Promise<void>
  /** Calls {@link CacheServer.close} at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void>
}

const closedBy = (close: () => Promise<void>): CacheServer => ({
  close,
  [Symbol.asyncDispose]: close,
})

const SERVE_SCHEMA: Schema<ServeOptions> = {
  name: NAME,
  snapshot: rule('a path', (path) => typeof path === 'string' && path !== ''),
}

/**
 * Makes this process the owner for its cluster workers and worker threads, as creating a
 * `SharedCache` does. It takes effect at once; the promise resolves when others can connect. It does
 * not keep the process alive, unless {@link ServeOptions.name} is given.
 *
 * In a cluster worker, it only directs that worker's threads to the primary.
 *
 * @example
 * ```ts
 * if (cluster.isPrimary) {
 *   await serve({ snapshot: 'cache.snapshot' })
 *   cluster.fork()
 * } else {
 *   await new SharedCache().incr('workers')
 * }
 * ```
 */
export async function serve(options: ServeOptions = {}): Promise<CacheServer> {
  checkOptions<ServeOptions>(options, SERVE_SCHEMA)
  if (options.name !== undefined) return serveByName(options.name, options.snapshot)

  const usual = chooseTarget({})
  const isOwner = chooseTarget({ mode: 'cluster' }).mode === 'local' && isMainThread
  if (options.snapshot !== undefined) {
    if (!isOwner || usual.mode === 'daemon') {
      throw invalidOption(
        "Option snapshot is for the owner, and this process's caches live elsewhere. Give it in the " +
          'cluster primary, or for a daemon run `hivecache serve --snapshot`.',
      )
    }
    host().keepSnapshot(options.snapshot)
  }
  if (isOwner) await host().serve()
  return closedBy(async () => {
    if (isOwner) host().close()
  })
}

async function serveByName(name: string, snapshot: string | undefined): Promise<CacheServer> {
  warnOfAppName(name)
  const daemon = await Daemon.start({ name, snapshot })
  const cancel = atShutdown(() => {
    const error = daemon.stop('the process is ending')
    if (error) throw error as Error
  })
  let awaited = false
  daemon.stopped.finally(cancel).catch((error: CacheError) => {
    if (!awaited) warn(error.code, error.message)
  })
  return closedBy(async () => {
    awaited = true
    daemon.stop('closed')
    await daemon.stopped
  })
}
