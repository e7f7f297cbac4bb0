/** What the two handlers of a process share. Next makes a handler for each request, so it is kept here. */
import { join } from 'node:path'
import { openSource, type StrictCache } from '../adapters/source.js'
import { digest } from '../common/digest.js'
import { ensureDirectory } from '../protocol/transport/address.js'
import { chooseTarget } from '../wiring/choose-target.js'
import { Build } from './build.js'
import type { HandlerContext } from './contract.js'
import { Journal } from './journal.js'
import type { Bucket } from './marks.js'
import { configuredOptions, type HivecacheOptions } from './options.js'
import { Revalidations } from './revalidations.js'

export interface Shared {
  readonly entries: StrictCache<unknown>
  readonly revalidations: Revalidations
  /** Undefined in `next build` and `next dev`, and for a `"use cache"` handler that is named alone. */
  readonly build: Build | undefined
}

let known: Shared | undefined

/** Next makes a request's `cacheHandler`, which passes its context, before it runs any cached function. */
export function shared(context: HandlerContext = {}): Shared {
  return (known ??= open(context))
}

const isBuilding = (): boolean => process.env.NEXT_PHASE === 'phase-production-build'

function servesBuild({ dev, serverDistDir }: HandlerContext): boolean {
  const { NODE_ENV, __NEXT_DEV_SERVER } = process.env
  if (dev || __NEXT_DEV_SERVER || isBuilding()) return false
  // The worker in which `next dev` runs generateStaticParams does not say `dev`. It has no build.
  return NODE_ENV !== 'development' || Build.isAt(serverDistDir)
}

function open(context: HandlerContext): Shared {
  const { serverDistDir } = context
  const { name, autostart, namespace = 'next', maxSize, timeout = 1000 } = configuredOptions()
  if (isBuilding() && serverDistDir) Build.noteStart(serverDistDir)
  const isLive = servesBuild(context)
  const owner = isLive ? { name, autostart, timeout } : { mode: 'local' as const }
  const build = isLive && serverDistDir ? new Build(serverDistDir) : undefined
  const journal = isLive ? openJournal({ name, autostart }, namespace, build) : undefined
  // Buckets are never changed in place, so a hit need not copy them.
  const tags = openSource<Bucket>({ ...owner, namespace: `${namespace}:tags`, clone: false }, {})
  return {
    entries: openSource({ ...owner, namespace, maxSize }, {}).cache,
    revalidations: new Revalidations(tags.cache, journal),
    build,
  }
}

/**
 * A daemon's journal is in the runtime directory, where the builds of all release folders find it. That
 * directory may not survive a reboot, so the build's folder has a stamp too.
 */
function openJournal(
  owner: HivecacheOptions,
  namespace: string,
  build: Build | undefined,
): Journal | undefined {
  const target = chooseTarget(owner)
  const name = `next-${digest(`${namespace} ${target.mode === 'daemon' ? target.name : ''}`, 16)}`
  const folders = build ? [join(build.directory, 'cache', `hivecache-${name}`)] : []
  let prepare
  if (target.mode === 'daemon') {
    const { directory } = target.address
    folders.unshift(join(directory, name))
    prepare = (): void => ensureDirectory(directory)
  }
  if (folders.length === 0) return undefined
  const stamps = folders.map((folder) => join(folder, 'stamp'))
  return new Journal({ log: join(folders[0], 'log'), stamps, prepare })
}
