/**
 * How a worker thread learns which owner its main thread uses. It cannot work that out itself: a
 * thread in a cluster worker looks like a primary, and a test runner's thread has a main thread
 * that knows nothing of the cache.
 */
import {
  BroadcastChannel,
  getEnvironmentData,
  type MessagePort,
  receiveMessageOnPort,
  setEnvironmentData,
} from 'node:worker_threads'
import { warn } from '../common/errors.js'
import { host } from './host.js'
import type { Target } from './target.js'

const NAME = 'hivecache.threads'
const SHARED = Symbol.for(NAME)
/** How long a thread that started before the main thread's first cache waits for an answer, once. */
const ASK_MS = 250

interface Message {
  /**
   * Set in a message from a thread. An array is a flag that the main thread raises once it has
   * answered. `true` only asks the main thread to open its socket.
   */
  ask?: Int32Array | true
  target?: Target
}

interface Announcement {
  target: Target
  isDefault: boolean
}

/**
 * Tells worker threads which owner the main thread uses. The target of the first cache in the default
 * mode wins. Until there is such a cache, the target of the very first cache stands.
 */
export function announce(target: Target, isDefault: boolean): void {
  const shared = globalThis as { [SHARED]?: Announcement }
  let current = shared[SHARED]
  if (current && (current.isDefault || !isDefault)) return
  if (current) {
    Object.assign(current, { target, isDefault })
  } else {
    current = { target, isDefault }
    Object.defineProperty(shared, SHARED, { value: current })
    answerThreads(current)
  }
  // Threads started from now on inherit this, and need not ask.
  setEnvironmentData(NAME, seenFromThread(target))
}

function answerThreads(announcement: Announcement): void {
  const channel = new BroadcastChannel(NAME)
  channel.unref()
  channel.onmessage = (event) => {
    const { ask } = (event as { data: Message }).data
    if (!ask) return
    if (announcement.target.mode === 'local') void host().listen()
    if (ask === true) return
    channel.postMessage({ target: seenFromThread(announcement.target) })
    Atomics.store(ask, 0, 1)
    Atomics.notify(ask, 0)
  }
}

function seenFromThread(target: Target): Target {
  if (target.mode !== 'local') return target
  return { mode: 'cluster', address: host().address, pid: process.pid }
}

let known: { target: Target | undefined } | undefined

/** Returns, in a worker thread, the main thread's target. Undefined if that thread has made no cache. */
export function mainThreadTarget(): Target | undefined {
  known ??= { target: (getEnvironmentData(NAME) as Target | undefined) ?? askMainThread() }
  return known.target
}

/** Blocks for up to `ASK_MS`, because a cache's constructor must know its mode synchronously. */
function askMainThread(): Target | undefined {
  const channel = new BroadcastChannel(NAME)
  const flag = new Int32Array(new SharedArrayBuffer(4))
  channel.postMessage({ ask: flag })
  Atomics.wait(flag, 0, 0, ASK_MS)
  for (let got; (got = receiveMessageOnPort(channel as unknown as MessagePort));) {
    const { target } = got.message as Message
    if (!target) continue
    channel.close()
    return target
  }

  channel.onmessage = (event) => {
    if (!(event as { data: Message }).data.target) return
    channel.close()
    warn(
      'HIVECACHE_THREAD_ALONE',
      'This worker thread has a cache of its own, because the main thread had none, or was busy, when ' +
        'it asked. To share one, make a cache or call serve() in the main thread before starting threads.',
    )
  }
  channel.unref()
  return undefined
}

/** Asks the main thread, from a worker thread, to open its socket if it is the owner. */
export function wakeMainThread(): void {
  const channel = new BroadcastChannel(NAME)
  channel.postMessage({ ask: true })
  channel.close()
}
