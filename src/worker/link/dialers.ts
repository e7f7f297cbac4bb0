/** The dialers that connect to a cluster primary, to the main thread and to a daemon. */
import { randomUUID } from 'node:crypto'
import { existsSync } from 'node:fs'
import type { Duplex } from 'node:stream'
import { debug } from '../../common/debug.js'
import { adviseOnDescriptors } from '../../common/descriptors.js'
import { CacheError, codeOf, messageOf, show } from '../../common/errors.js'
import { realNow, within } from '../../common/timers.js'
import {
  type Address,
  checkDirectory,
  fileOf,
  socketPath,
} from '../../protocol/transport/address.js'
import { type IpcMessage, IpcStream, listenTo, post } from '../../protocol/transport/cluster-ipc.js'
import { connectNow, connectTo } from '../../protocol/transport/sockets.js'
import { hello } from '../../protocol/wire/frame-writer.js'
import type { Dialer } from './connector.js'
import { nap, type Outlet, outletOf } from './outlets.js'

/**
 * How long one attempt waits for the primary to say where its socket is. A late answer serves the
 * next attempt. The wait is well under the default timeout, so that a call which fails can say why.
 */
const ASK_MS = 50

export async function dialSocket(address: Address): Promise<Duplex> {
  // Check the directory first, because anyone who can write in it could impersonate the owner.
  if (checkDirectory(address.directory)) return connectTo(socketPath(address), true)
  throw Object.assign(new Error(`${address.directory} does not exist`), { code: 'ENOENT' })
}

function dialSocketNow(address: Address, patience: number): Outlet {
  if (!checkDirectory(address.directory)) throw new Error(`${address.directory} does not exist`)
  return greetNow(connectNow(socketPath(address)), patience)
}

function greetNow(stream: Duplex, patience: number): Outlet {
  const outlet = outletOf(stream)
  try {
    outlet.write(hello({ pid: process.pid }), patience)
    return outlet
  } catch (error) {
    stream.destroy()
    throw error
  }
}

function openClusterChannel(): Duplex {
  debug('no socket to the primary; using the cluster channel')
  const stream = randomUUID()
  post(process, { type: 'open', stream })
  return new IpcStream(process, stream)
}

const primary = (pid: number): Pick<Dialer, 'owner' | 'advice'> => ({
  owner: `the cluster primary (pid ${pid})`,
  advice: 'Call serve() or create a SharedCache in the primary.',
})

/** Connects a cluster worker's main thread to its primary. */
export function primaryDialer(address: Address, pid: number): Dialer {
  return {
    ...primary(pid),
    address,
    async dial() {
      const usual = await dialSocket(address).catch(() => undefined)
      if (usual) return usual
      // The primary may have another HIVECACHE_DIR or TMPDIR than this worker, or no socket at all.
      const here = await askPrimary()
      const told = here.address && (await dialSocket(here.address).catch(() => undefined))
      return told ?? openClusterChannel()
    },
    dialNow(patience) {
      try {
        return dialSocketNow(address, patience)
      } catch {
        return greetNow(openClusterChannel(), patience)
      }
    },
  }
}

/** Connects a worker thread. `wake` asks the main thread to open its socket, if it is the owner. */
export function threadDialer(address: Address, pid: number, wake: () => void): Dialer {
  const main = {
    owner: 'the main thread',
    advice: 'It must be free to answer, and able to make a socket in the runtime directory.',
  }
  return {
    ...(pid === process.pid ? main : primary(pid)),
    address,
    dial: () =>
      dialSocket(address).catch((error: unknown) => {
        wake()
        throw error
      }),
    dialNow(patience) {
      wake()
      for (const deadline = realNow() + patience; ; nap(deadline)) {
        try {
          return dialSocketNow(address, patience)
        } catch (error) {
          // Only the main thread opens its socket on demand.
          if (pid !== process.pid) throw error
        }
      }
    },
  }
}

/**
 * `start` is called when no daemon is there. It returns whether it may start one, and throws the cause if
 * a start has failed.
 */
export function daemonDialer(address: Address, name: string, start: () => boolean): Dialer {
  let starts = false
  let failure: unknown
  const tryStart = (): void => {
    try {
      starts = start()
    } catch (error) {
      if (error instanceof CacheError) throw error
      // Calls go on waiting, because the next start may succeed.
      failure = error
    }
  }
  return {
    owner: `the daemon ${show(name)}`,
    address,
    get advice() {
      const lack = adviseOnDescriptors(failure)
      if (failure) return `It could not be started: ${lack ? `${lack}.` : messageOf(failure)}`
      if (!starts) return 'Run `hivecache serve` with that name, or leave autostart on.'
      const log = fileOf(address, 'log')
      return existsSync(log)
        ? `It was started but does not answer: see ${log}.`
        : 'It was started, but does not answer and has written no log.'
    },
    dial: () =>
      dialSocket(address).then(
        (socket) => ((failure = undefined), socket),
        (error: unknown) => {
          failure = undefined
          // Any other error, such as a full backlog, may come from a daemon that is only slow.
          if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ECONNREFUSED') tryStart()
          throw error
        },
      ),
    dialNow: (patience) => dialSocketNow(address, patience),
  }
}

type Here = Extract<IpcMessage, { type: 'here' }>

/** The primary's answer to `where`, while it is still awaited or no attempt has used it yet. */
let asked: Promise<Here> | undefined

async function askPrimary(): Promise<Here> {
  asked ??= new Promise((resolve) => {
    const stop = listenTo(process, (message) => {
      if (message.type !== 'here') return
      stop()
      resolve(message)
    })
  })
  // Ask again on every attempt, because a message sent before the primary listens is lost.
  post(process, { type: 'where' })
  const here = await within(ASK_MS, asked, { keepAlive: false })
  if (!here) throw new Error('it does not serve a cache')
  asked = undefined
  return here
}
