/**
 * The files by which `hivecache list` knows which PM2 apps a daemon serves. The apps write them, and not
 * the daemon, so they work with a daemon of any release.
 */
import { readdirSync, statSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { debug } from '../common/debug.js'
import { digest } from '../common/digest.js'
import { messageOf } from '../common/errors.js'
import { setInterval } from '../common/timers.js'
import { readText } from '../files/read-text.js'
import {
  type Address,
  checkDirectory,
  ensureDirectory,
  fileOf,
} from '../protocol/transport/address.js'
import { pm2App } from './pm2-app.js'

export interface AppNote {
  readonly name: string
  readonly folder: string
}

/** An app renews its note this often. That dates the note, and brings it back if it has been removed. */
const RENEW_MS = 30_000

const kept = new Set<string>()

/** Notes that this process's PM2 app, if it has one, uses the daemon at the address. Never throws. */
export function noteApp(address: Address): void {
  const app = pm2App()
  if (!app) return
  const text = JSON.stringify({ name: app.name, folder: app.folder })
  const path = fileOf(address, `${digest(text, 8)}.app`)
  if (kept.has(path)) return
  kept.add(path)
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
  const since = Date.now() - uptime - RENEW_MS
  const files = checkDirectory(directory) ? readdirSync(directory) : []
  const apps = files.flatMap((file) => {
    if (!file.startsWith(`${id}.`) || !file.endsWith('.app')) return []
    try {
      const path = join(directory, file)
      const { name, folder } = JSON.parse(readText(path)) as Record<string, unknown>
      const isValid = typeof name === 'string' && typeof folder === 'string'
      return isValid && statSync(path).mtimeMs >= since ? { name, folder } : []
    } catch {
      // The note is being written, or has just been removed.
      return []
    }
  })
  return apps.sort((a, b) => describeApp(a).localeCompare(describeApp(b)))
}

export const describeApp = ({ name, folder }: AppNote): string =>
  folder ? `${name} in ${folder}` : name
