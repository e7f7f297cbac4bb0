/** Finds the owners in the runtime directory, and connects to one. */
import { readdirSync } from 'node:fs'
import {
  type Address,
  checkDirectory,
  daemonAddress,
  runtimeDirectory,
} from '../protocol/address.js'
import { codeOf } from '../protocol/errors.js'
import { FrameReader } from '../protocol/frame-reader.js'
import { FrameWriter } from '../protocol/frame-writer.js'
import { FrameType, PROTOCOL_VERSION, type Welcome } from '../protocol/frames.js'
import { MAX_TIMER } from '../protocol/limits.js'
import type { OwnerOverview } from '../protocol/messages.js'
import { openClient } from '../wiring/connect.js'
import type { Client } from '../worker/client.js'
import { dialSocket } from '../worker/dialers.js'
import { Failure, type Flags } from './command.js'

export interface Found {
  readonly address: Address
  /** Undefined if it accepts connections and does not answer. */
  readonly welcome: Welcome | undefined
}

export const timeoutOf = (flags: Flags): number => Math.min(flags.timeout || 5000, MAX_TIMER)

export function describe({ address, welcome }: Found): string {
  if (!welcome) return `the owner ${address.id}`
  const { name, pid } = welcome
  return name === undefined ? `the primary (pid ${pid})` : `the daemon "${name}" (pid ${pid})`
}

/** Says hello, which every version understands. Resolves to undefined if nobody is there. */
export async function greet(
  address: Address,
  timeout: number,
  stop = false,
): Promise<Found | undefined> {
  const socket = await dialSocket(address).catch((error: unknown) => {
    if (!['ENOENT', 'ECONNREFUSED', 'ENOTSOCK', 'ECONNRESET'].includes(codeOf(error)!)) throw error
  })
  if (!socket) return undefined
  const writer = new FrameWriter()
  writer.write(FrameType.hello, 0, 0, { version: PROTOCOL_VERSION, stop })
  socket.write(writer.take())
  const reader = new FrameReader()
  let timer: NodeJS.Timeout | undefined
  return new Promise<Found | undefined>((resolve) => {
    timer = setTimeout(() => resolve({ address, welcome: undefined }), timeout)
    socket.on('close', () => resolve(undefined))
    socket.on('data', (chunk: Buffer) => {
      try {
        reader.push(Buffer.from(chunk))
        if (reader.next()) resolve({ address, welcome: reader.item as Welcome })
      } catch {
        resolve(undefined)
      }
    })
  }).finally(() => {
    clearTimeout(timer)
    socket.destroy()
  })
}

export async function findAll(flags: Flags, wanted = /^[dp]-/): Promise<Found[]> {
  const directory = runtimeDirectory()
  const files = checkDirectory(directory) ? readdirSync(directory).sort() : []
  const ids = files.flatMap((file) => /^([^.]+)\.sock$/.exec(file)?.[1] ?? [])
  const greetings = ids
    .filter((id) => wanted.test(id))
    .map((id) => greet({ directory, id }, timeoutOf(flags)))
  return (await Promise.all(greetings)).filter((found) => found !== undefined)
}

/** The owner that the flags name, or the only one there is. */
export async function choose(flags: Flags): Promise<Found & { welcome: Welcome }> {
  if (flags.name !== undefined && flags.pid !== undefined) {
    throw new Failure('usage', 'Give --name or --pid, not both.')
  }
  const name =
    flags.name ?? (flags.pid === undefined ? process.env.HIVECACHE_NAME || undefined : undefined)
  const candidates = await (name === undefined ? byPid(flags) : byName(name, flags))
  if (candidates.length > 1) {
    const all = candidates.map(describe).join(', ')
    throw new Failure('usage', `Choose an owner with --name or --pid: ${all}.`)
  }
  const found = candidates.at(0)
  if (!found) {
    const which =
      name !== undefined ? ` named "${name}"` : flags.pid ? ` with pid ${flags.pid}` : ''
    throw new Failure('unreachable', `No owner${which} is running in ${runtimeDirectory()}.`)
  }
  if (found.welcome) return { ...found, welcome: found.welcome }
  throw new Failure('unreachable', `No answer from ${describe(found)} in ${timeoutOf(flags)} ms.`)
}

async function byPid(flags: Flags): Promise<Found[]> {
  const { pid } = flags
  if (pid === undefined) return findAll(flags)
  const all = await findAll(flags, new RegExp(`^(d|p-${pid})-`))
  return all.filter(({ address, welcome }) => welcome?.pid === pid || address.id.startsWith('p-'))
}

async function byName(name: string, flags: Flags): Promise<Found[]> {
  const exact = await greet(daemonAddress(name), timeoutOf(flags))
  if (exact) return [exact]
  const apps = await findAll(flags, /^d-pm2_/)
  return apps.filter(({ welcome }) => welcome?.name?.slice(0, -9) === `pm2-${name}`)
}

/** Clients of one owner. None of them starts a daemon, or leaves a namespace behind by looking. */
export class Remote {
  readonly #clients = new Map<string, Client>()

  constructor(
    readonly found: Found,
    readonly flags: Flags,
  ) {}

  client(namespace = this.flags.namespace ?? 'default'): Client {
    let client = this.#clients.get(namespace)
    if (client) return client
    const { address, welcome } = this.found
    const timeout = timeoutOf(this.flags)
    client = openClient(
      { namespace, timeout, connectTimeout: timeout, failsafe: 'reject', near: false },
      { mode: 'daemon', address, name: welcome?.name ?? address.id, autostart: false },
    )
    this.#clients.set(namespace, client)
    return client
  }

  /** Without this process among the clients. */
  async overview(): Promise<OwnerOverview> {
    const overview = await this.client('\0').insist('overview', [])
    return { ...overview, clients: overview.clients - 1 }
  }

  /** The namespace that the flags name, or all. */
  async namespaces(): Promise<OwnerOverview['namespaces']> {
    const { namespace } = this.flags
    const { namespaces } = await this.overview()
    if (namespace === undefined) return namespaces
    const named = namespaces.filter(({ name }) => name === namespace)
    if (named.length > 0) return named
    throw new Failure(
      'notFound',
      `There is no namespace "${namespace}" in ${describe(this.found)}.`,
    )
  }

  async close(): Promise<void> {
    await Promise.all([...this.#clients.values()].map((client) => client.close()))
  }
}

export async function withOwner<T>(
  flags: Flags,
  use: (remote: Remote) => Promise<T>,
  found?: Found,
): Promise<T> {
  const remote = new Remote(found ?? (await choose(flags)), flags)
  try {
    return await use(remote)
  } finally {
    await remote.close()
  }
}
