/** The daemon name that the environment implies. */
import { digest } from '../common/digest.js'
import { checkOption, NAME } from '../common/validate.js'
import { pm2App } from './pm2-app.js'

const HASH_LENGTH = 8

export function nameFromEnvironment(): string | undefined {
  const name = process.env.HIVECACHE_NAME
  if (!name) return pm2Name()
  checkOption('HIVECACHE_NAME', name, NAME)
  return name
}

/**
 * Returns a name that all instances of one PM2 app share, through restarts and reloads, and that no
 * other app has. Undefined outside PM2.
 */
export function pm2Name(): string | undefined {
  const app = pm2App()
  return app && pm2Prefix(app.name) + digest(JSON.stringify(app.identity), HASH_LENGTH)
}

/** Whether the daemon belongs to a PM2 app of that name, in any home and namespace. */
export function isOfPm2App(daemon: string, app: string): boolean {
  return daemon.slice(0, -HASH_LENGTH) === pm2Prefix(app)
}

const pm2Prefix = (app: string): string => `pm2-${app.slice(0, 100)}-`
