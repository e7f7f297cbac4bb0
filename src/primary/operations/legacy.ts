/**
 * What the owner does only for clients of release 0.1.0. They keep a near copy only with the owner's
 * permission, and check it against a change log, which is a file. This owner never gives that
 * permission.
 */
import { readdirSync, rmSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import type { Key } from '../../common/keys.js'
import { isMark } from '../../common/marks.js'
import { realNow, sleep } from '../../common/timers.js'
import type { Notice, ReadParams, WriteParams } from '../../protocol/messages.js'
import { withoutPolicy } from '../../protocol/settings.js'
import type { Address } from '../../protocol/transport/address.js'
import type { Stored } from '../../protocol/entry.js'
import { hasFeature, type Hello } from '../../protocol/wire/frames.js'
import { encodeFor } from '../peer.js'
import type { Session } from '../session.js'

/** Such a client trusts a change log for this long after it last saw the file in its place. */
const LOG_TRUSTED_MS = 25

/** Such a client has no `deleteHeldByTag`. It sends `deleteByTag`, and the start of the tag tells the two apart. */
export const meansDeleteHeld = (tag: string): boolean => isMark(tag)

/** Such a client passes its settings on to the next owner, which may be of its own release. */
export function forClient(hello: Hello, notice: Notice): Notice {
  if (notice[0] !== 'settings' || hasFeature(hello, 'policy')) return notice
  return ['settings', withoutPolicy(notice[1]), notice[2]]
}

export const LEGACY_HANDLERS = {
  getAndCopy(
    session: Session,
    key: Key,
    params: ReadParams | undefined,
    callers: number,
  ): [Stored | undefined] {
    const value = session.store.get(key, params)
    const others = Math.max(callers - 1, 0)
    session.countReads(others, value === undefined ? 0 : others, value === undefined ? others : 0)
    return [encodeFor(session.peer, value)]
  },
  setAndCopy: (
    { store }: Session,
    key: Key,
    value: Stored,
    params: WriteParams | undefined,
  ): [boolean] => [store.set(key, value, params) !== 'miss'],
  /** Ignores the reported hits, which can only have been on near copies from an earlier owner. */
  used(): void {},
}

/**
 * Empties and removes the change logs, and waits until no client trusts them. A daemon calls this before
 * it answers anyone, in case the previous daemon was of release 0.1.0. Otherwise: B is blocked, and has
 * not seen the old daemon's socket close; A sets k in the new daemon; B finds no change in the old log,
 * and serves its copy of k.
 */
export async function destroyChangeLogs({ directory, id }: Address): Promise<void> {
  for (const file of readdirSync(directory)) {
    if (!file.startsWith(`${id}.`) || !file.endsWith('.changes')) continue
    try {
      truncateSync(join(directory, file))
    } catch {
      // If the log cannot be emptied, removing it and the wait below are enough.
    }
    rmSync(join(directory, file), { force: true })
  }
  for (const end = realNow() + LOG_TRUSTED_MS; realNow() <= end;) await sleep(end - realNow())
}
