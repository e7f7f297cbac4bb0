/** What a client does with the setting `policy` when its owner is of a release that lacks it. */
import { warn } from '../../common/errors.js'
import { OPERATIONS } from '../../protocol/operations.js'
import { type Settings, withoutPolicy } from '../../protocol/settings.js'
import { FrameType } from '../../protocol/wire/frames.js'

/** For each type of frame that has settings, the index of that argument. */
const SETTINGS_AT = new Map([
  [FrameType.open, 1],
  [FrameType.request + OPERATIONS.declare.code, 0],
  [FrameType.request + OPERATIONS.configure.code, 0],
])

let hasWarned = false

/** Returns a frame's arguments without the policy. The cache works without it, and only gets fewer hits. */
export function argsWithoutPolicy(
  type: number,
  args: unknown[] | undefined,
): unknown[] | undefined {
  const at = SETTINGS_AT.get(type)
  return at === undefined ? args : args?.with(at, withoutPolicy(args[at] as object))
}

/** Like `argsWithoutPolicy`, for an owner that is known to lack it. It warns once. */
export function dropPolicy(type: number, args: unknown[] | undefined): unknown[] | undefined {
  const at = SETTINGS_AT.get(type)
  if (at !== undefined && !hasWarned && (args?.[at] as Partial<Settings>).policy === 's3-fifo') {
    hasWarned = true
    const problem = "The owner is of an older release, which has no policy 's3-fifo', and uses LRU."
    warn('ERR_CACHE_PROTOCOL', `${problem} Restart it on this release.`)
  }
  return argsWithoutPolicy(type, args)
}
