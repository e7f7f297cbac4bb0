/** Looks at the shared memory's file from outside, and restricts the processes that use it. */
import { readdirSync, readlinkSync, statSync } from 'node:fs'

export function descriptorsOf(pid) {
  const isOurs = (path) => {
    try {
      return readlinkSync(path).includes('memfd:hivecache')
    } catch {
      return false
    }
  }
  return readdirSync(`/proc/${pid}/fd`)
    .map((fd) => `/proc/${pid}/fd/${fd}`)
    .filter(isOurs)
}

/** The pages that the memory file has, whoever maps them. */
export const allocatedBy = (pid) => statSync(descriptorsOf(pid)[0]).blocks * 512
export const limited = (limit) => ({ prefix: ['sh', '-c', `ulimit ${limit} && exec "$@"`, 'sh'] })

/** In an actor. */
export function hideKoffi(s) {
  const Module = s.require('module')
  const load = Module._load
  Module._load = (name, ...rest) =>
    load(name === 'koffi' ? 'koffi-is-not-installed' : name, ...rest)
}
