/** Chooses the mode. */
import cluster from 'node:cluster'
import { isMainThread } from 'node:worker_threads'
import { type Address, primaryAddress } from '../protocol/address.js'
import type { CacheOptions } from '../worker/options.js'
import { host } from './host.js'
import { announce, mainThreadTarget } from './threads.js'

/** Where an owner is. `pid` is this process's own for a thread whose main thread is the owner. */
export type Target = { mode: 'local' } | { mode: 'cluster'; address: Address; pid: number }

type Choice = Pick<CacheOptions, 'mode'>

const LOCAL: Target = { mode: 'local' }

/** `process.ppid` changes when the primary dies, to a process that may own some other cache. */
let primaryPid: number | undefined

/** In a main thread, this also makes a primary the owner, and tells worker threads where to go. */
export function chooseTarget(choice: Choice): Target {
  const mode = choice.mode ?? 'auto'
  if (!isMainThread) return mode === 'local' ? LOCAL : (mainThreadTarget() ?? LOCAL)

  if (cluster.isPrimary) host()
  const target = mode !== 'local' && cluster.isWorker ? primaryTarget() : LOCAL
  announce(target, mode === 'auto')
  return target
}

function primaryTarget(): Target {
  const pid = (primaryPid ??= process.ppid)
  return { mode: 'cluster', address: primaryAddress(pid), pid }
}
