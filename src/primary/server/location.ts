import { closeSync, existsSync, openSync, readFileSync, realpathSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'

/**
 * Where a path leads on Linux: a device, and the path within its file system. Two private temp
 * directories have one path and two locations. Unlike an inode, a location stays the same when the
 * directory is removed and made again. Undefined if /proc does not tell.
 */
export function locationOf(path: string): string | undefined {
  try {
    let existing = path
    while (!existsSync(existing)) existing = dirname(existing)
    const id = mountIdOf(existing)
    const mounts = readFileSync('/proc/self/mountinfo', 'utf8').split('\n')
    const mount = mounts.find((line) => line.startsWith(`${id} `))
    if (!mount) return undefined
    const [, , device, root, mountPoint] = mount.split(' ').map(unescapeOctal)
    const real = join(realpathSync(existing), relative(existing, path))
    return `${device} ${join(root, relative(mountPoint, real))}`
  } catch {
    return undefined
  }
}

function mountIdOf(path: string): string | undefined {
  const fd = openSync(path, 'r')
  try {
    return /^mnt_id:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))?.[1]
  } finally {
    closeSync(fd)
  }
}

const unescapeOctal = (field: string): string =>
  field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)))
