/**
 * The files by which `hivecache list` knows which PM2 apps a daemon serves. The apps write them, and not
 * the daemon, so they work with a daemon of any release.
 */
import { existsSync, readdirSync, statSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { debug } from '../common/debug.js'
import { digest } from '../common/digest.js'
import { messageOf, show, warn } from '../common/errors.js'
import { setInterval } from '../common/timers.js'
import { readText } from '../files/read-text.js'
import {
  type Address,
  checkDirectory,
  daemonAddress,
  ensureDirectory,
  fileOf,
  WINDOWS,
} from '../protocol/transport/address.js'
import { pm2Name } from './names.js'
import { pm2App } from './pm2-app.js'

export interface AppNote {
  readonly name: string
  readonly folder: string
}

interface StoredNote extends AppNote {
  /** The address's id of the daemon that the app uses. */
  readonly id: string
  /** The name of the app's own daemon, which may be another. Release 0.2.0 omits it. */
  readonly daemon?: string
}

/** An app renews its note this often. That dates the note, and brings it back if it has been removed. */
const RENEW_MS = 30_000

const kept = new Set<string>()

/** Notes that this process's PM2 app, if it has one, uses the daemon at the address. Never throws. */
export function noteApp(address: Address): void {
  const app = pm2App()
  if (!app) return
  const note = { name: app.name, folder: app.folder }
  const path = fileOf(address, `${digest(JSON.stringify(note), 8)}.app`)
  if (kept.has(path)) return
  kept.add(path)
  const text = JSON.stringify({ ...note, daemon: pm2Name() })
  const write = (isFirst: boolean): void => {
    try {
      if (isFirst) ensureDirectory(address.directory)
      else if (!checkDirectory(address.directory)) return
      // A note that is whole is not written again, so that no reader finds it empty.
      if (readText(path) === text) utimesSync(path, new Date(), new Date())
      else writeFileSync(path, text, { mode: 0o600 })
    } catch (error) {
      debug('cannot note the app: %s', messageOf(error))
    }
  }
  write(true)
  setInterval(() => write(false), RENEW_MS).unref()
}

/** The apps that have used the daemon. With its `uptime`, those that only an earlier one served are left out. */
export function appsOf({ directory, id }: Address, uptime = Infinity): AppNote[] {
  const apps = readNotes(directory, `${id}.`, uptime).map(({ name, folder }) => ({ name, folder }))
  return apps.sort((a, b) => describeApp(a).localeCompare(describeApp(b)))
}

/**
 * An app's daemon is not called what the app is. If a running app has this name, and does not use the daemon
 * of that name, this says so, with `spell(daemon)` as the way to choose the app's own. Never throws.
 */
export function adviseOnAppName(
  name: string,
  spell: (daemon: string) => string,
): string | undefined {
  try {
    const address = daemonAddress(name)
    const { directory } = address
    const notesOf = (prefix: string): StoredNote[] =>
      readNotes(directory, prefix, RENEW_MS).filter((note) => note.name === name)
    const ways = notesOf('d-pm2_').flatMap(({ id, daemon, folder }) => {
      const isServed = existsSync(fileOf({ directory, id }, WINDOWS ? 'pipe' : 'sock'))
      if (!isServed || (daemon !== undefined && daemonAddress(daemon).id !== id)) return []
      const way = daemon === undefined ? 'the name that `hivecache list` shows' : spell(daemon)
      return `${way} for ${describeApp({ name, folder })}`
    })
    if (ways.length === 0 || notesOf(`${address.id}.`).length > 0) return undefined
    return (
      `The daemon ${show(name)} is another cache than that of the PM2 app ${show(name)}. To reach ` +
      `the app's, give ${ways.join(', or ')}. Or start the app with HIVECACHE_NAME set to its name.`
    )
  } catch (error) {
    debug('cannot read the notes of apps: %s', messageOf(error))
    return undefined
  }
}

/** The notes whose files start with `prefix`, of the apps that have run in the last `ms`. */
function readNotes(directory: string, prefix: string, ms: number): StoredNote[] {
  const since = Date.now() - ms - RENEW_MS
  const files = checkDirectory(directory) ? readdirSync(directory) : []
  return files.flatMap((file) => {
    if (!file.startsWith(prefix) || !file.endsWith('.app')) return []
    try {
      const path = join(directory, file)
      const note = JSON.parse(readText(path)) as StoredNote
      const isValid = typeof note.name === 'string' && typeof note.folder === 'string'
      return isValid && statSync(path).mtimeMs >= since ? { ...note, id: file.split('.')[0] } : []
    } catch {
      // The note is being written, or has just been removed.
      return []
    }
  })
}

/** The names that `warnOfAppName` has looked at. */
const checked = new Set<string>()

export function warnOfAppName(name: string): void {
  if (checked.has(name)) return
  checked.add(name)
  const advice = adviseOnAppName(name, (daemon) => `{ name: ${JSON.stringify(daemon)} }`)
  if (advice) warn('HIVECACHE_PM2_NAME', advice)
}

export const describeApp = ({ name, folder }: AppNote): string =>
  folder ? `${name} in ${folder}` : name
