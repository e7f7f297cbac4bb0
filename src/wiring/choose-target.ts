/** Chooses a cache's mode and owner, from its options, the environment and the kind of process. */
import cluster from 'node:cluster'
import { isMainThread } from 'node:worker_threads'
import { daemonAddress, primaryAddress } from '../protocol/transport/address.js'
import type { CacheOptions } from '../worker/options.js'
import { noteApp, warnOfAppName } from './app-notes.js'
import { host } from './host.js'
import { nameFromEnvironment } from './names.js'
import type { Target } from './target.js'
import { announce, mainThreadTarget } from './threads.js'

type Choice = Pick<CacheOptions, 'mode' | 'name' | 'autostart'>

const LOCAL: Target = { mode: 'local' }

/**
 * The primary's pid, read once. When the primary dies, `process.ppid` changes to a process that may
 * own some other cache.
 */
let primaryPid: number | undefined

/**
 * In a main thread, this also makes a primary the owner, and tells worker threads which owner to use.
 */
export function chooseTarget(choice: Choice): Target {
  if (!isMainThread) return inThread(choice)
  if (cluster.isPrimary) host()
  const mode = choice.mode ?? 'auto'
  const target =
    daemonTarget(choice) ?? (mode !== 'local' && cluster.isWorker ? primaryTarget() : LOCAL)
  announce(target, mode === 'auto' && choice.name === undefined)
  return target
}

function inThread(choice: Choice): Target {
  if (choice.mode === 'local') return LOCAL
  const main = choice.mode === 'daemon' || choice.name ? undefined : mainThreadTarget()
  if (main?.mode !== 'daemon') return main ?? daemonTarget(choice) ?? LOCAL
  if (choice.mode === 'cluster') return LOCAL
  return { ...main, autostart: choice.autostart ?? main.autostart }
}

function daemonTarget({ mode = 'auto', name, autostart = true }: Choice): Target | undefined {
  if (mode !== 'auto' && mode !== 'daemon') return undefined
  name ??= nameFromEnvironment() ?? (mode === 'daemon' ? 'default' : undefined)
  if (name === undefined) return undefined
  const address = daemonAddress(name)
  noteApp(address)
  warnOfAppName(name)
  return { mode: 'daemon', address, name, autostart }
}

function primaryTarget(): Target {
  const pid = (primaryPid ??= process.ppid)
  return { mode: 'cluster', address: primaryAddress(pid), pid }
}
