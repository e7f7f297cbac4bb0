/** Finds the owners in the runtime directory. */
import { readdirSync } from 'node:fs'
import { codeOf } from '../common/errors.js'
import { MAX_TIMER } from '../common/limits.js'
import { nearMatch } from '../common/near-match.js'
import {
  type Address,
  checkDirectory,
  daemonAddress,
  runtimeDirectory,
} from '../protocol/transport/address.js'
import { FrameReader } from '../protocol/wire/frame-reader.js'
import { hello } from '../protocol/wire/frame-writer.js'
import type { Welcome } from '../protocol/wire/frames.js'
import { adviseOnAppName, appsOf, describeApp } from '../wiring/app-notes.js'
import { isOfPm2App } from '../wiring/names.js'
import { dialSocket } from '../worker/internal.js'
import { listOf, sentences, shellWord } from './advice.js'
import { Failure, type Flags } from './command.js'
import { hint } from './output.js'

export interface Found {
  readonly address: Address
  /** The owner's reply to the greeting. Undefined if it accepted the connection but did not answer. */
  readonly welcome: Welcome | undefined
}

export const timeoutOf = (flags: Flags): number => Math.min(flags.timeout || 5000, MAX_TIMER)

export function describe({ address, welcome }: Found): string {
  if (!welcome) return `the owner ${address.id}`
  const { name, pid } = welcome
  return name === undefined ? `the primary (pid ${pid})` : `the daemon "${name}" (pid ${pid})`
}

/**
 * Sends the greeting, which owners of every version understand. Resolves to undefined if no owner is at the
 * address. With `whileStopping`, it asks a daemon to stop, and passes on its frames until it hangs up.
 */
export async function greet(
  address: Address,
  timeout: number,
  whileStopping?: (frame: FrameReader) => void,
): Promise<Found | undefined> {
  const socket = await dialSocket(address).catch((error: unknown) => {
    // A full backlog means an owner that lives and does not answer.
    if (codeOf(error) === 'EAGAIN') return 'stalled' as const
    if (!['ENOENT', 'ECONNREFUSED', 'ENOTSOCK', 'ECONNRESET'].includes(codeOf(error)!)) throw error
  })
  if (!socket) return undefined
  if (socket === 'stalled') return { address, welcome: undefined }
  socket.write(hello({ stop: whileStopping !== undefined }))
  const reader = new FrameReader()
  let timer: NodeJS.Timeout | undefined
  return new Promise<Found | undefined>((resolve) => {
    timer = setTimeout(() => resolve({ address, welcome: undefined }), timeout)
    socket.on('close', () => resolve(undefined))
    socket.on('data', (chunk: Buffer) => {
      try {
        reader.push(Buffer.from(chunk))
        while (reader.next()) {
          if (!whileStopping) return resolve({ address, welcome: reader.item as Welcome })
          whileStopping(reader)
        }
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
  // On Windows an owner has no socket file, and leaves a marker of its pipe instead.
  const ids = files.flatMap((file) => /^([^.]+)\.(?:sock|pipe)$/.exec(file)?.[1] ?? [])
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
    const all = candidates.map(describeChoice).join('; ')
    throw new Failure('usage', `Choose an owner with --name or --pid: ${all}.`)
  }
  const found = candidates.at(0)
  if (!found) {
    const which =
      name !== undefined ? ` named "${name}"` : flags.pid ? ` with pid ${flags.pid}` : ''
    const problem = `No owner${which} is running in ${runtimeDirectory()}.`
    const source =
      name !== undefined && flags.name === undefined && 'The name is from HIVECACHE_NAME.'
    const running = which ? await findAll(flags).catch(() => []) : []
    throw new Failure('unreachable', sentences(problem, source, adviseOnOwner(name, running)))
  }
  if (found.welcome) return { ...found, welcome: found.welcome }
  throw new Failure('unreachable', `No answer from ${describe(found)} in ${timeoutOf(flags)} ms.`)
}

/** The flag that chooses the owner, and what tells it from the others. */
function describeChoice(found: Found): string {
  const { address, welcome } = found
  if (!welcome) return describe(found)
  if (welcome.name === undefined) return `--pid ${welcome.pid} for a primary`
  const apps = appsOf(address).map(describeApp)
  const whose = apps.length > 0 ? listOf(apps) : 'a daemon'
  return `--name ${shellWord(welcome.name)} for ${whose} (pid ${welcome.pid})`
}

/** The daemon or PM2 app that `name` is close to, or else the owners that are running. */
function adviseOnOwner(name: string | undefined, running: Found[]): string | undefined {
  if (running.length === 0) return undefined
  const names = running.flatMap(({ welcome }) => {
    if (welcome?.name === undefined) return []
    const app = /^pm2-(.+)-/.exec(welcome.name)?.[1]
    return app !== undefined && isOfPm2App(welcome.name, app) ? [app, welcome.name] : [welcome.name]
  })
  const meant = name && nearMatch(name, names)
  return meant
    ? `Did you mean --name ${shellWord(meant)}?`
    : `Running: ${listOf(running.map(describe))}.`
}

async function byPid(flags: Flags): Promise<Found[]> {
  const { pid } = flags
  if (pid === undefined) return findAll(flags)
  const all = await findAll(flags, new RegExp(`^(d|p-${pid})-`))
  return all.filter(({ address, welcome }) => welcome?.pid === pid || address.id.startsWith('p-'))
}

async function byName(name: string, flags: Flags): Promise<Found[]> {
  const exact = await greet(daemonAddress(name), timeoutOf(flags))
  if (exact) {
    const advice = adviseOnAppName(name, (daemon) => `--name ${shellWord(daemon)}`)
    // The command may yet fail, and with --json its error must then be all that stderr holds.
    if (advice && flags.json) process.once('exit', (code) => code === 0 && hint(true, advice))
    else hint(false, advice)
    return [exact]
  }
  const apps = await findAll(flags, /^d-pm2_/)
  return apps.filter(({ welcome }) => isOfPm2App(welcome?.name ?? '', name))
}
