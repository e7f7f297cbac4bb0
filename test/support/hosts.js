/** The frameworks that test/hosts runs against. They are too large for the root's install. */
import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from './stage.js'

/**
 * Installs the packages that `test/hosts/packages/<name>` locks, unless they are there, and today's
 * build beside them. Returns that folder.
 */
export function installHosts(name) {
  const folder = join(ROOT, 'test/hosts/packages', name)
  const stamp = join(folder, 'node_modules/.installed')
  const locked = createHash('sha256').update(readFileSync(join(folder, 'package-lock.json')))
  const digest = locked.digest('hex')
  if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== digest) {
    const flags = ['--ignore-scripts', '--no-audit', '--no-fund', '--no-update-notifier']
    execFileSync('npm', ['ci', ...flags], { cwd: folder })
    writeFileSync(stamp, digest)
  }
  // A copy, because through a link the package would find the root's packages and not these.
  const own = join(folder, 'node_modules/hivecache')
  rmSync(own, { recursive: true, force: true })
  mkdirSync(own)
  for (const part of ['package.json', 'dist'])
    cpSync(join(ROOT, part), join(own, part), { recursive: true })
  return folder
}
