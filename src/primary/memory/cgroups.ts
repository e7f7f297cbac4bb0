/**
 * Reads the memory limits of this process's cgroup and of those above it. Node's own figures do not do:
 * they miss the groups above, take version 1's soft limit for a hard one, and count caches as used.
 */
import { totalmem } from 'node:os'
import { readText } from '../../files/read-text.js'

/** In bytes. What the kernel would reclaim counts as available. */
export interface Group {
  readonly limit: number
  readonly available: number
}

const VERSION_1 = {
  root: '/sys/fs/cgroup/memory',
  limits: ['memory.limit_in_bytes'],
  usage: 'memory.usage_in_bytes',
}
/** Past `memory.high` the kernel kills nothing, but it slows the group almost to a halt. */
const VERSION_2 = {
  root: '/sys/fs/cgroup',
  limits: ['memory.max', 'memory.high'],
  usage: 'memory.current',
}
type Version = typeof VERSION_1

/** Shared memory is in none of these, though `file` and `cache` include it. */
const RECLAIMABLE = ['active_file', 'inactive_file', 'slab_reclaimable']

/** NaN if the file is missing, or says `max`. */
const readNumber = (path: string): number => parseInt(readText(path))

/** The groups that allow less memory than the machine has. */
export function limitingGroups(): Group[] {
  const memberships = readText('/proc/self/cgroup')
  const version1 = /^\d+:(?:[^:]*,)?memory(?:,[^:]*)?:(.*)$/m.exec(memberships)
  const version = version1 ? VERSION_1 : VERSION_2
  const path = (version1 ?? /^0::(.*)$/m.exec(memberships))?.[1] ?? ''
  const names = path.split('/').filter(Boolean)
  const folder = (depth?: number): string => [version.root, ...names.slice(0, depth)].join('/')
  // A container may have its own group mounted as the root, and then lacks the start of the path.
  while (names.length > 0 && !readText(`${folder()}/${version.usage}`)) names.shift()

  const isLimiting = ({ limit }: Group): boolean => limit < totalmem()
  const levels = Array.from({ length: names.length + 1 }, (_, depth) => folder(depth))
  const groups = levels.map((level) => readGroup(level, version)).filter(isLimiting)
  if (groups.length > 0) return groups

  // Node can read files that its permission model hides from us.
  const limit = process.constrainedMemory?.() || Infinity
  if (limit >= totalmem() || limit === readNumber(`${folder()}/memory.soft_limit_in_bytes`))
    return []
  return [{ limit, available: process.availableMemory() }]
}

function readGroup(folder: string, { limits, usage }: Version): Group {
  const stat = readText(`${folder}/memory.stat`)
  const field = (name: string): number =>
    Number(new RegExp(`^${name} (\\d+)$`, 'm').exec(stat)?.[1])
  // Version 1 also tells the limit of the groups above, which a container cannot see.
  const all = [
    ...limits.map((file) => readNumber(`${folder}/${file}`)),
    field('hierarchical_memory_limit'),
  ]
  const limit = Math.min(...all.filter((bytes) => bytes >= 0))
  // In version 1 the usage includes the groups below, and of the fields only the totals do.
  const reclaimable = RECLAIMABLE.reduce(
    (sum, name) => sum + (field(`total_${name}`) || field(name) || 0),
    0,
  )
  return { limit, available: limit - (readNumber(`${folder}/${usage}`) || 0) + reclaimable }
}
