/**
 * A lock on an address that still works if the runtime directory is emptied. It is made of sockets in
 * Linux's abstract namespace. Any process may connect to those, so they never carry data.
 *
 * - The **location lock** is named by where the directory really is. Its holder has the address.
 * - The **path lock** is named by the directory's path. It is the only lock of release 0.1.0, and of a
 *   process that may not read /proc. Its holder may have another directory of the same path, as
 *   services with a private temp directory do, so a candidate must find that out.
 * - The **marker** says that the path lock's holder has a location lock too. A candidate that got its
 *   own location lock then knows that the holder is elsewhere.
 */
import { randomUUID } from 'node:crypto'
import { existsSync } from 'node:fs'
import { connect, type Server } from 'node:net'
import { debug } from '../../common/debug.js'
import { digest } from '../../common/digest.js'
import { codeOf, messageOf } from '../../common/errors.js'
import { sleep, within } from '../../common/timers.js'
import { type Address, fileOf, socketPath } from '../../protocol/transport/address.js'
import { listenIfFree } from './listen.js'
import { locationOf } from './location.js'

/** Together these are over twice the time in which an owner makes its socket again: see server.ts. */
const PROBES = 12
const PROBE_GAP_MS = 50
/** A holder that does not take a connection in this time is stalled. */
const STALLED_MS = 2000

export interface Lock {
  /** Synchronous, so that it can run at exit. */
  release(): void
}

const shortName = (text: string): string => `\0hivecache-${digest(text, 64)}`.padEnd(107, '-')
/** Node 20 pads a name to 108 bytes with zeros, and later versions do not. This name suits them all. */
const fullName = (text: string): string => `${shortName(text)}\0`

const bind = (name: string): Promise<Server | undefined> =>
  listenIfFree(name, (socket) => socket.destroy())

/** Resolves to undefined if another process has the lock. */
export async function lock(address: Address): Promise<Lock | undefined> {
  const held: Server[] = []
  const release = (): void => {
    // The location lock goes last, so that its next holder finds the others free.
    while (held.length > 0) held.pop()!.close()
  }
  try {
    if (process.platform !== 'linux' || (await acquire(address, held))) return { release }
    release()
    return undefined
  } catch (error) {
    // The election still leaves one owner, as it does on other systems.
    debug('cannot take the lock: %s', messageOf(error))
    return { release }
  }
}

/** Adds what it binds to `held`. Resolves to false if the address is another process's. */
async function acquire(address: Address, held: Server[]): Promise<boolean> {
  const take = async (name: string): Promise<boolean> => {
    const server = await bind(name)
    if (server) held.push(server)
    return server !== undefined
  }
  const path = fileOf(address, 'lock')
  const location = locationOf(address.directory)
  if (location !== undefined && !(await take(fullName(`${location}\0${address.id}`)))) return false
  const kept = held.length
  if (location !== undefined && !(await take(fullName(`marker\0${path}`)))) return true

  // Release 0.1.0 binds the short name, so which of the two it holds depends on its Node.
  for (const name of (await padsNames()) ? [fullName(path)] : [fullName(path), shortName(path)]) {
    if (await take(name)) continue
    for (const server of held.splice(kept)) server.close()
    return mayCompete(address, name)
  }
  return true
}

/** Whether this runtime makes one name of the short and the full. */
async function padsNames(): Promise<boolean> {
  const text = randomUUID()
  const full = await bind(fullName(text))
  try {
    return !(await bind(shortName(text)))?.close()
  } finally {
    full?.close()
  }
}

/**
 * Whether the election can be left to decide between this process and the path lock's holder. It can
 * once the holder has run for long enough to put its socket back, if this directory is its own.
 */
async function mayCompete(address: Address, name: string): Promise<boolean> {
  for (let probe = 0; probe < PROBES && !existsSync(socketPath(address)); probe++) {
    if (await isStalled(name)) return false
    await sleep(PROBE_GAP_MS)
  }
  return true
}

/** A holder closes each connection, which shows that its event loop turns. */
async function isStalled(name: string): Promise<boolean> {
  const socket = connect(name).resume()
  const outcome = new Promise<boolean>((resolve) => {
    socket.on('error', (error) => resolve(codeOf(error) === 'EAGAIN'))
    socket.on('close', () => resolve(false))
  })
  const stalled = (await within(STALLED_MS, outcome)) ?? true
  socket.destroy()
  return stalled
}
