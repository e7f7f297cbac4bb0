import { existsSync, readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs'

/** This process's descriptors of hivecache's memory files. Only Linux has any. */
export function memoryFiles() {
  if (!existsSync('/proc/self/fd')) return []
  const paths = readdirSync('/proc/self/fd').map((fd) => `/proc/self/fd/${fd}`)
  return paths.filter((path) => existsSync(path) && readlinkSync(path).includes('memfd:hivecache'))
}

/** A task: the owner's resident bytes, with every page of its shared memory counted once, touched or not. */
export function resident() {
  // The buffers that one collection finds dead are counted until the next.
  globalThis.gc()
  globalThis.gc()
  const [file] = memoryFiles()
  if (!file) return process.memoryUsage.rss()
  const mapped = 1024 * /RssShmem:\s+(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1]
  return process.memoryUsage.rss() - mapped + 512 * statSync(file).blocks
}
