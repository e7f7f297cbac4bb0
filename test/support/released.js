/** The last release, built from its own commit. */
import { execFileSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { ROOT } from './stage.js'

const COMMIT = '72bd634'

/** Puts those of the release's files in a new folder, which uses this checkout's node_modules. */
export function checkOutRelease(directory, ...paths) {
  mkdirSync(directory, { recursive: true })
  const input = execFileSync('git', ['archive', COMMIT, ...paths], {
    cwd: ROOT,
    maxBuffer: 2 ** 28,
  })
  execFileSync('tar', ['-x', '-C', directory], { input })
  symlinkSync(join(ROOT, 'node_modules'), join(directory, 'node_modules'))
}

/** Builds it once for the `describe`. `actor` is the program of a process that runs it. */
export function useRelease() {
  const release = {}
  before(function () {
    this.timeout(180_000)
    release.root = mkdtempSync(join(tmpdir(), 'hive-release-'))
    release.actor = join(release.root, 'test/support/actor.js')
    checkOutRelease(release.root)
    execFileSync(process.execPath, ['scripts/build.js'], { cwd: release.root })
  })
  after(() => rmSync(release.root, { recursive: true, force: true }))
  return release
}
