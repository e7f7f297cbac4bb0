/** What a client does with the setting `policy` when its owner is of a release that lacks it. */
import { warn } from '../../common/errors.js'
import { OPERATIONS } from '../../protocol/operations.js'
import { withoutPolicy } from '../../protocol/settings.js'
import { FrameType } from '../../protocol/wire/frames.js'

/** For each type of frame that has settings, the index of that argument. */
const SETTINGS_AT = new Map([
  [FrameType.open, 1],
  [FrameType.request + OPERATIONS.declare.code, 0],
  [FrameType.request + OPERATIONS.configure.code, 0],
])

let hasWarned = false

/** Returns a frame's arguments without the policy. The cache works without it, and only gets fewer hits. */
export function dropPolicy(type: number, args: unknown[] | undefined): unknown[] | undefined {
  const at = SETTINGS_AT.get(type)
  if (at === undefined || args === undefined) return args
  const settings = args[at] as { policy?: unknown }
  if (settings.policy === 's3-fifo' && !hasWarned) {
    hasWarned = true
    const problem = "The owner is of an older release, which has no policy 's3-fifo', and uses LRU."
    warn('ERR_CACHE_PROTOCOL', `${problem} Restart it on this release.`)
  }
  return args.with(at, withoutPolicy(settings))
}
