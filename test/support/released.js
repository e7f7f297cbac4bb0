/** The releases, each built from its own commit. */
import { execFileSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { ROOT } from './stage.js'

const COMMITS = { '0.1.0': '72bd634', '0.2.0': '34ddee8' }

/** The released versions, oldest first. */
export const RELEASES = Object.keys(COMMITS)

/** Puts those of the release's files in a new folder, which uses this checkout's node_modules. */
export function checkOutRelease(version, directory, ...paths) {
  mkdirSync(directory, { recursive: true })
  const input = execFileSync('git', ['archive', COMMITS[version], ...paths], {
    cwd: ROOT,
    maxBuffer: 2 ** 28,
  })
  execFileSync('tar', ['-x', '-C', directory], { input })
  symlinkSync(join(ROOT, 'node_modules'), join(directory, 'node_modules'))
}

const builds = new Map()

function build(version) {
  const root = mkdtempSync(join(tmpdir(), 'hive-release-'))
  process.on('exit', () => rmSync(root, { recursive: true, force: true }))
  checkOutRelease(version, root)
  execFileSync(process.execPath, ['scripts/build.js'], { cwd: root })
  return { root, actor: join(root, 'test/support/actor.js') }
}

/** Builds the release, once for this process. `actor` is the program of a process that runs it. */
export function useRelease(version) {
  const release = { version }
  before(function () {
    this.timeout(180_000)
    if (!builds.has(version)) builds.set(version, build(version))
    Object.assign(release, builds.get(version))
  })
  return release
}
