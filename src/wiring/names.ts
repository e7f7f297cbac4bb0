/** The daemon name that the environment implies. */
import { digest } from '../protocol/address.js'
import { checkOption, NAME } from '../protocol/rules.js'

export function nameFromEnvironment(): string | undefined {
  const name = process.env.HIVECACHE_NAME
  if (!name) return pm2Name()
  checkOption('HIVECACHE_NAME', name, NAME)
  return name
}

/** The same for all instances of one app, through restarts and reloads, and for no other app. */
function pm2Name(): string | undefined {
  const { pm_id: id, name, namespace = 'default', PM2_HOME: home = '' } = process.env
  if (id === undefined || name === undefined) return undefined
  return `pm2-${name.slice(0, 100)}-${digest(JSON.stringify([home, namespace, name]), 8)}`
}
